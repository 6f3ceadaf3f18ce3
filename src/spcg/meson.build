# The leaves, once for each instruction set; dispatch.c picks among them at run time.
instruction_sets = {'portable': []}
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {'avx2': ['-mavx2'], 'avx512': ['-mavx512f']}
endif
leaves = []
built = []
foreach name, flags : instruction_sets
  if cc.has_multi_arguments(flags)
    leaves += static_library(
      'leaves_' + name, '_leaves/leaves.c', c_args: flags + ['-DTABLES=spcg_' + name],
    )
    built += '-DHAVE_' + name.to_upper()
  endif
endforeach
dispatch = static_library('dispatch', '_leaves/dispatch.c', c_args: built, link_with: leaves)

# Cython modules, by their path under spcg/ without the extension.
modules = [
  '_kernels',
  '_team',
  'descent/_descents',
  'linear/_minres',
  'linear/_one_reduction',
  'linear/_recurrence',
  'linear/_ritz',
  'linear/_single_sweep',
  'mpi/_distributed_sweep',
  'mpi/_product',
  'mpi/amg/_distributed_cycle',
  'operators/_adapters',
  'operators/_diagonals',
  'operators/_ordering',
  'operators/_panels',
  'operators/_passes',
  'operators/_slices',
  'operators/_survey',
  'operators/_symmetric_blocks',
  'preconditioners/amg/_aggregation',
  'preconditioners/amg/_assembly',
  'preconditioners/amg/_blocks',
  'preconditioners/amg/_coarsest',
  'preconditioners/amg/_cycle',
  'preconditioners/amg/_galerkin',
  'preconditioners/amg/_plain',
  'preconditioners/amg/_prolongator',
  'optimize/_compact',
  'optimize/_sweep',
  'preconditioners/_dense_parts',
  'preconditioners/_incomplete',
  'preconditioners/_minimum_degree',
  'preconditioners/_polynomial',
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
    dependencies: [openmp, maths],
    include_directories: ['.', '_leaves'],
    link_with: module == '_kernels' ? dispatch : [],
    subdir: 'spcg' / import('fs').parent(module),
    install: true,
  )
endforeach

install_subdir(
  meson.current_source_dir(),
  install_dir: py.get_install_dir(),
  exclude_files: ['meson.build'],
  exclude_directories: ['_leaves'],
  install_tag: 'python-runtime',
)
