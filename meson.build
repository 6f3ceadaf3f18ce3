project(
  'spcg', 'c', 'cython',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_id() not in ['gcc', 'clang', 'intel-llvm']
  error(
    'spcg is written with the vector extensions of GCC and Clang, which', cc.get_id(), 'lacks.',
    'Set CC to gcc or clang; on Windows, to the gcc of MinGW-w64.',
  )
endif
openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
maths = cc.find_library('m', required: false)

# A fused multiply-add rounds differently, and x must have the same bits on every processor.
add_project_arguments(
  cc.get_supported_arguments('-ffp-contract=off', '-fno-math-errno', '-fcx-limited-range'),
  language: 'c',
)

checks = get_option('boundscheck') ? 'True' : 'False'
add_project_arguments(
  '-I', meson.project_source_root() / 'src',
  '-X', 'boundscheck=' + checks,
  '-X', 'initializedcheck=' + checks,
  '-X', 'wraparound=False',
  '-X', 'cdivision=True',
  '-X', 'auto_pickle=False',
  language: 'cython',
)

subdir('src/spcg')
subdir('src/spcg/factor')
