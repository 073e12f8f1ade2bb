// Enough of CUDA to run the kernels on the host: blocks, threads, shared memory and barriers.
//
// A thread is a fibre that runs until it reaches a barrier or ends. So one thread is always far
// ahead of the next, and a missing barrier gives wrong sums. Odd blocks run their threads backwards.

#include <setjmp.h>
#include <ucontext.h>

#include <cstdio>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static  // blocks run one after another

// Without <math.h>, which takes longer to compile than the kernels.
#define fabsf __builtin_fabsf
#define fmaxf __builtin_fmaxf
#define fminf __builtin_fminf
#define sqrtf __builtin_sqrtf

static struct { unsigned x; } blockIdx, threadIdx;

namespace emulation {

constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 15;
enum Stop { AT_BARRIER = 1, AT_END };

static void (*body)();
static void** arguments;
static jmp_buf scheduler, fibres[MOST_THREADS];
static bool started[MOST_THREADS];
static Stop stop;
alignas(64) static char stacks[MOST_THREADS][STACK_BYTES];

// Unlike swapcontext, these jumps make no system call.
__attribute__((noinline)) static void yield(Stop why) {
    stop = why;
    if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}

static void fibre() {
    for (;;) {
        body();
        yield(AT_END);
    }
}

__attribute__((noinline)) static Stop resume(unsigned thread) {
    threadIdx.x = thread;
    if (_setjmp(scheduler)) return stop;
    if (started[thread]) _longjmp(fibres[thread], 1);
    started[thread] = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[thread];
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, fibre, 0);
    setcontext(&context);
    __builtin_unreachable();
}

// False if only some threads of a block reach a barrier.
static bool run(int blocks, int threads) {
    for (blockIdx.x = 0; blockIdx.x < unsigned(blocks); ++blockIdx.x) {
        for (int waiting = threads; waiting;) {
            waiting = 0;
            for (int i = 0; i < threads; ++i)
                waiting += resume(blockIdx.x % 2 ? threads - 1 - i : i) == AT_BARRIER;
            if (waiting && waiting < threads) {
                for (bool& flag : started) flag = false;
                return false;
            }
        }
    }
    return true;
}

template <class... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...)) {
    call(kernel, std::index_sequence_for<Parameters...>());
}

// As NumPy names kinds and sizes, with V for a structure and a star for a pointer.
template <class Parameter, class T = std::remove_pointer_t<Parameter>>
int name_type(char* text) {
    char kind = std::is_class_v<T> ? 'V' : std::is_floating_point_v<T> ? 'f'
        : std::is_signed_v<T> ? 'i' : 'u';
    return sprintf(text, "%s%c%zu ", std::is_pointer_v<Parameter> ? "*" : "", kind, sizeof(T));
}

template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
    static char text[16 * sizeof...(Parameters)];
    char* end = text;
    ((end += name_type<Parameters>(end)), ...);
    return text;
}

}  // namespace emulation

static void __syncthreads() { emulation::yield(emulation::AT_BARRIER); }

#define EXPORT(kernel)                                                             \
    extern "C" bool launch_##kernel(void** arguments, int blocks, int threads) {   \
        emulation::arguments = arguments;                                          \
        emulation::body = [] { emulation::call(kernel); };                         \
        return emulation::run(blocks, threads);                                    \
    }                                                                              \
    extern "C" const char* signature_##kernel() {                                  \
        return emulation::signature(kernel);                                       \
    }
