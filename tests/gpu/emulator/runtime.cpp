#undef _FORTIFY_SOURCE  // it forbids a longjmp to another stack
#define IMPLEMENTATION
#include "runtime.h"

#include <pthread.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

thread_local Dimension threadIdx, blockIdx, gridDim;
thread_local double (*block_memory)[];

enum { MOST_THREADS = 1024, STACK_BYTES = 1 << 16 };

static double (*new_block_memory(unsigned bytes))[] {
  return (double (*)[])memset(malloc(bytes), 0xff, bytes);  // NaN until it is written
}

#ifdef CONCURRENT

struct Thread {
  void (*body)(void**);
  void** arguments;
  unsigned index, block, blocks;
  double (*memory)[];
  pthread_barrier_t *barrier, *end;
  pthread_t handle;
};

static thread_local pthread_barrier_t* block_barrier;

void __syncthreads() { pthread_barrier_wait(block_barrier); }

static void* start(void* given) {
  const Thread& t = *(Thread*)given;
  threadIdx = {t.index}, blockIdx = {t.block}, gridDim = {t.blocks};
  block_memory = t.memory, block_barrier = t.barrier;
  t.body(t.arguments);
  pthread_barrier_wait(t.end);  // the sanitizer forgets what a thread did once it has ended
  return nullptr;
}

void run_grid(void (*body)(void**), void** arguments, unsigned blocks, unsigned threads,
              unsigned shared_bytes, int) {
  Thread* all = new Thread[blocks * threads];
  pthread_barrier_t *barriers = new pthread_barrier_t[blocks], end;
  pthread_barrier_init(&end, nullptr, blocks * threads);
  for (unsigned block = 0; block < blocks; block++) {
    pthread_barrier_init(barriers + block, nullptr, threads);
    auto memory = new_block_memory(shared_bytes);
    for (unsigned k = 0; k < threads; k++) {
      Thread& t = all[block * threads + k];
      t = {body, arguments, k, block, blocks, memory, barriers + block, &end};
      if (pthread_create(&t.handle, nullptr, start, &t)) abort();
    }
  }
  for (unsigned k = 0; k < blocks * threads; k++) pthread_join(all[k].handle, nullptr);
  for (unsigned block = 0; block < blocks; block++) free(all[block * threads].memory);
  delete[] all;
  delete[] barriers;
}

#else

struct Fiber { jmp_buf place; bool started, ended; };

static Fiber fibers[MOST_THREADS];
static char stacks[MOST_THREADS][STACK_BYTES + 64];
static jmp_buf scheduler;
static void (*current_body)(void**);
static void** current_arguments;

void __syncthreads() {
  if (!_setjmp(fibers[threadIdx.x].place)) _longjmp(scheduler, 1);
}

static void serve() {
  for (;;) {
    current_body(current_arguments);
    fibers[threadIdx.x].ended = true;
    __syncthreads();
  }
}

static void resume(unsigned k) {
  if (_setjmp(scheduler)) return;
  if (fibers[k].started) _longjmp(fibers[k].place, 1);
  fibers[k].started = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks[k], 0, STACK_BYTES};
  makecontext(&context, serve, 0);
  setcontext(&context);
}

static void run_block(unsigned threads) {
  for (unsigned k = 0; k < threads; k++) fibers[k].ended = false;
  for (unsigned ended = 0; !ended;) {
    for (unsigned k = 0; k < threads; k++) {
      threadIdx = {k};
      resume(k);
      ended += fibers[k].ended;
    }
    if (ended % threads) abort();  // a barrier that only some threads reach
  }
}

void run_grid(void (*body)(void**), void** arguments, unsigned blocks, unsigned threads,
              unsigned shared_bytes, int has_barriers) {
  current_body = body, current_arguments = arguments, gridDim = {blocks};
  for (unsigned block = blocks; block--;) {  // a GPU promises no order
    blockIdx = {block};
    block_memory = new_block_memory(shared_bytes);
    if (has_barriers) run_block(threads);
    else for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) body(arguments);
    free(block_memory);
  }
}

#endif
