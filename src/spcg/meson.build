# The innermost loops, once for each instruction set; dispatch.c picks among them at run time.
instruction_sets = {'portable': []}
if host_machine.cpu_family() == 'x86_64'
  # On Windows GCC cannot align the stack to a wide vector, and yet spills with aligned moves
  # (its bug 54412). An assembler that cannot replace them leaves only the portable loops.
  is_mingw = host_machine.system() == 'windows' and cc.get_id() == 'gcc'
  unaligned = is_mingw ? ['-Wa,-muse-unaligned-vector-move'] : []
  instruction_sets += {'avx2': ['-mavx2'] + unaligned, 'avx512': ['-mavx512f'] + unaligned}
elif host_machine.cpu_family() == 'aarch64' and host_machine.endian() == 'little'
  # These two passes of GCC's move loads ahead until the sums no longer fit in the registers.
  in_order = cc.get_supported_arguments('-fno-schedule-insns', '-fno-code-hoisting')
  instruction_sets += {'neon': ['-DUSE_NEON'] + in_order}
endif
simd = []
built = []
foreach name, flags : instruction_sets
  if cc.has_multi_arguments(flags)
    simd += static_library(
      'simd_' + name, '_simd/simd.c', c_args: flags + ['-DTABLES=spcg_' + name],
    )
    built += '-DHAVE_' + name.to_upper()
  endif
endforeach
dispatch = static_library('dispatch', '_simd/dispatch.c', c_args: built, link_with: simd)

# Cython modules, by their path under spcg/ without the extension.
modules = [
  '_kernels',
  '_team',
  'descent/_descents',
  'krylov/_basis',
  'krylov/_minres',
  'krylov/_one_reduction',
  'krylov/_recurrence',
  'krylov/_ritz',
  'krylov/_single_pass',
  'least_squares/_products',
  'least_squares/_transpose',
  'mpi/_distributed_pass',
  'mpi/_product',
  'mpi/amg/_distributed_cycle',
  'operators/_adapters',
  'operators/_dia',
  'operators/_graph',
  'operators/_nodes',
  'operators/_ordering',
  'operators/_column_blocked',
  'operators/_passes',
  'operators/_sliced_ell',
  'operators/_row_statistics',
  'operators/_symmetric_blocks',
  'preconditioners/amg/_aggregation',
  'preconditioners/amg/_assembly',
  'preconditioners/amg/_block_rows',
  'preconditioners/amg/_blocks',
  'preconditioners/amg/_coarsest',
  'preconditioners/amg/_coordinates',
  'preconditioners/amg/_cycle',
  'preconditioners/amg/_dominance',
  'preconditioners/amg/_elimination',
  'preconditioners/amg/_galerkin',
  'preconditioners/amg/_plain',
  'preconditioners/amg/_prolongator',
  'optimize/_approximate_wolfe',
  'optimize/_interpolation',
  'optimize/_inverse_hessian',
  'optimize/_line',
  'optimize/_sweep',
  'preconditioners/_dense_parts',
  'preconditioners/_incomplete',
  'preconditioners/_polynomial',
  'preconditioners/_slab_factor',
  'preconditioners/_slab_solves',
  'preconditioners/_triangular',
  'io/_assemble',
  'io/_scan',
]

# Cython's support code, compiled once instead of into every module.
cython_support = custom_target(
  output: '_cython_support.c',
  command: meson.get_compiler('cython').cmd_array() + ['--generate-shared=@OUTPUT@'],
)
py.extension_module('_cython_support', cython_support, subdir: 'spcg', install: true)

foreach module : modules
  parts = module.split('/')
  py.extension_module(
    parts[-1],
    module + '.pyx',
    cython_args: '--shared=spcg._cython_support',
    dependencies: module == '_team' ? openmp : maths,
    include_directories: ['.', '_simd'],
    link_with: module == '_kernels' ? dispatch : [],
    subdir: 'spcg' / import('fs').parent(module),
    install: true,
  )
endforeach

install_subdir(
  meson.current_source_dir(),
  install_dir: py.get_install_dir(),
  exclude_files: ['meson.build', 'factor/meson.build', 'operators/_compensated.h'],
  exclude_directories: ['_simd', 'factor/_dense'],
  install_tag: 'python-runtime',
)
