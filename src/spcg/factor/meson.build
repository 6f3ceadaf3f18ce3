# The dense kernels, once for each instruction set. Unlike the rest of spcg they fuse multiplication
# and addition, which doubles their speed.
dense_tables = []
foreach name, flags : instruction_sets
  if cc.has_multi_arguments(flags)
    fused = ['-ffp-contract=fast'] + (name.startswith('avx') ? ['-mfma'] : [])
    dense_tables += static_library(
      'dense_' + name, '_dense/dense.c', c_args: flags + fused + ['-DTABLES=dense_' + name],
    )
  endif
endforeach
dense = static_library('dense', '_dense/dispatch.c', c_args: built, link_with: dense_tables)

foreach module : [
  '_coarsening',
  '_elimination_tree',
  '_layout',
  '_level_solves',
  '_minimum_degree',
  '_narrow_band',
  '_numeric',
  '_separator',
  '_substitution',
  '_supernodes',
]
  py.extension_module(
    module,
    module + '.pyx',
    cython_args: '--shared=spcg._cython_support',
    dependencies: maths,
    include_directories: ['.', '../_simd'],
    link_with: dense,
    subdir: 'spcg/factor',
    install: true,
  )
endforeach
