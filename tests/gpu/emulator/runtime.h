// Enough of CUDA to run our kernels, unchanged, on the CPU.
//
// A block's threads are fibers, which take turns from one barrier to the next. With CONCURRENT,
// every thread of the grid is a thread of the system instead, so that a sanitizer sees the races.

struct Dimension { unsigned x; };
extern thread_local Dimension threadIdx, blockIdx, gridDim;
void __syncthreads();
extern "C" void run_grid(void (*thread)(void**), void** arguments, unsigned blocks,
                         unsigned threads, unsigned shared_bytes, int has_barriers);

#ifndef IMPLEMENTATION

#define __global__
#define __device__
#define __launch_bounds__(threads, blocks)
// `extern __shared__ double shared[];` becomes a pointer to the memory of the thread's block.
#define __shared__ thread_local
#define shared (*block_memory)

#define MATH(name)                                              \
  inline float name(float x) { return __builtin_##name##f(x); } \
  inline double name(double x) { return __builtin_##name(x); }
MATH(sqrt) MATH(exp) MATH(log) MATH(fabs)

// CUDA's may be off by 2 units in the last place. This errs upward, which is the harmful way.
inline float rsqrt(float x) { return (1 + 0x1p-23) / sqrt((double)x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }

template <class T> void sincospi(T x, T* sine, T* cosine) {
  *sine = __builtin_sin(3.14159265358979323846 * x);
  *cosine = __builtin_cos(3.14159265358979323846 * x);
}

inline void __threadfence() {}  // `atomicAdd` orders memory here
inline unsigned atomicAdd(unsigned* at, unsigned n) {
  return __atomic_fetch_add(at, n, __ATOMIC_ACQ_REL);
}

// Like the driver, these read each parameter's bytes from an address, with no conversion.
template <class... T> void call(void (*kernel)(T...), void** arguments) {
  struct InOrder { InOrder(void (*kernel)(T...), T... values) { kernel(values...); } };
  InOrder{kernel, *(T*)*arguments++...};
}

template <class T> constexpr char code_of = 'q';
template <class T> constexpr char code_of<T*> = 'P';
template <> constexpr char code_of<float> = 'f';
template <> constexpr char code_of<double> = 'd';
template <class... T> const char* signature(void (*)(T...)) {
  static const char codes[] = {(code_of<T> == 'q' && sizeof(T) != 8 ? '?' : code_of<T>)..., 0};
  return codes;
}

#define EXPORT(name)                                                     \
  extern "C" void thread_of_##name(void** given) { call(name, given); }  \
  extern "C" const char* signature_of_##name() { return signature(name); }

#endif
