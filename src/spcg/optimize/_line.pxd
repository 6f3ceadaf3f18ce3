cdef class Line:
    cdef readonly dict values, slopes
    cdef readonly double guess
    cdef readonly Py_ssize_t iteration
    cdef readonly bint is_scaled, is_restart, keeps_guess
    cdef public double magnitude  # of the terms that make up f, and so of its rounding errors
    cdef public object minimiser  # where it is known in closed form, and otherwise None

    cpdef double value(self, double t)
    cpdef double slope(self, double t)
    cpdef bint decreases(self, double t, double c1)
    cpdef double lowest(self)
    cpdef double _value(self, double t)
    cpdef double _slope(self, double t)
