from spcg.optimize._line cimport Line

cpdef double parabola(Line line, double a, double b)
cpdef double secant(Line line, double a, double b)
cpdef double cubic(Line line, double a, double b)
cpdef bint is_below_rounding(Line line, double a, double b)
cpdef double between(Line line, double low, double high)
cpdef double beyond(Line line, double a, double b)
cpdef double clip(double t, double low, double high, double margin)
