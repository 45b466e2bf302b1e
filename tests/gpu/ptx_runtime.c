/* Schedules the threads of a translated kernel, and holds what its instructions call.
 *
 * Programs run one after another. Within one, each warp runs up to the next barrier before the
 * next warp starts, and each lane up to the next exchange. That is as far from lockstep as a GPU
 * may go, so a missing barrier shows in one of the two orders.
 *
 * The translation defines REGISTERS and LOCAL_BYTES before this text, and `run` after it.
 */
#include <fenv.h>
#include <math.h>
#include <setjmp.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>

enum { WARP = 32, MOST_THREADS = 1024, MOST_SHARED = 1 << 18 };
/* A thread that jumps this often without a pause is taken to be stuck. */
enum { MOST_JUMPS = 1 << 27 };

typedef enum { ENDED, AT_BARRIER, AT_EXCHANGE } State;
/* In the order of the messages in ptx_executor.py. */
typedef enum { FINE, TRAP, MISALIGNED, BAD_SHARED, BAD_GLOBAL, SPLIT_WARP, SPLIT_PROGRAM, STUCK } Fault;

typedef union {
    uint8_t u8; uint16_t u16; uint32_t u32; uint64_t u64;
    int8_t s8; int16_t s16; int32_t s32; int64_t s64;
    float f32; double f64;
#ifdef __FLT16_MAX__
    _Float16 f16;
#endif
} Value;

typedef struct {
    int id, resume_at;
    State state;
    uint64_t offer;
    Value registers[REGISTERS];
    _Alignas(16) char local[LOCAL_BYTES];
} Thread;

static Thread threads[MOST_THREADS];
static _Alignas(16) char shared[MOST_SHARED];
static uint64_t offered[WARP];
static const uint64_t *arguments;
static const int *grid;
static int program[3], thread_count, shared_bytes, reversed;
static sigjmp_buf on_fault;

static State run(Thread *thread);
static void fail(Fault fault) { siglongjmp(on_fault, fault); }

/* What instructions call. */

#define BITS(x) ((Value){.u64 = (x)})
#define LANE (thread->id % WARP)
#define PAUSE(state, place) thread->resume_at = place; return state; resume_##place:
#define JUMP(label) if (++jumps > MOST_JUMPS) fail(STUCK); goto label
#define FMA(a, b, c) (sizeof(a) == 4 ? fmaf(a, b, c) : fma(a, b, c))
/* Extends the field's sign if `x` has one. */
#define FIELD(x, start, length) ((__typeof__(x))-1 < 0 \
    ? (__int128)(x) << (128 - (start) - (length)) >> (128 - (length)) \
    : (__int128)(x) >> (start) & (((__int128)1 << (length)) - 1))

static void *in_global(uint64_t address, int size) {
    if (address % size) fail(MISALIGNED);
    return (void *)address;
}

static void *in_shared(uint32_t address, int size) {
    if (address % size) fail(MISALIGNED);
    if ((uint64_t)address + size > shared_bytes) fail(BAD_SHARED);
    return shared + address;
}

static uint32_t at_most(uint32_t x, uint32_t limit) { return x < limit ? x : limit; }

static float from_bf16(uint32_t x) { return BITS(x << 16).f32; }

static uint16_t to_bf16(float x) {
    uint32_t bits = (Value){.f32 = x}.u32;
    return isnan(x) ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

static __int128 saturate(double x, int bits, int is_signed) {
    __int128 end = (__int128)1 << (bits - is_signed), least = is_signed ? -end : 0;
    return isnan(x) ? 0 : x >= end ? end - 1 : x <= least ? least : (__int128)x;
}

static uint64_t reverse_bits(uint64_t x, int bits) {
    uint64_t result = 0;
    for (int k = 0; k < bits; k++) result = result << 1 | (x >> k & 1);
    return result;
}

static uint64_t insert_field(uint64_t field, uint64_t into, int start, int length) {
    uint64_t mask = (((__int128)1 << length) - 1) << start;
    return (into & ~mask) | (field << start & mask);
}

static uint32_t permute_bytes(uint32_t low, uint32_t high, uint32_t selectors) {
    uint64_t both = (uint64_t)high << 32 | low;
    uint32_t result = 0;
    for (int k = 0; k < 4; k++, selectors >>= 4) {
        uint32_t byte = both >> 8 * (selectors & 7) & 255;
        if (selectors & 8) byte = byte & 128 ? 255 : 0;
        result |= byte << 8 * k;
    }
    return result;
}

typedef enum { UP, DOWN, BFLY, IDX } Shuffle;

/* The lane that a shuffle reads, or -1 if that lies outside the reader's segment of the warp. */
static int source_lane(Shuffle mode, int lane, uint32_t operand, uint32_t bounds) {
    int step = operand % WARP, segment = bounds >> 8 & 31, first = lane & segment;
    int limit = first | (bounds & 31 & ~segment);
    if (mode == UP) return lane - step >= limit ? lane - step : -1;
    int from = mode == DOWN ? lane + step : mode == BFLY ? lane ^ step : first | (step & ~segment);
    return from <= limit ? from : -1;
}

static uint32_t ballot(void) {
    uint32_t votes = 0;
    for (int k = 0; k < WARP; k++) votes |= offered[k] << k;
    return votes;
}

static uint32_t matrix_pair(const uint64_t *rows, int offset, int lane, int is_transposed) {
    uint32_t pair = 0;
    for (int k = 0; k < 2; k++) {
        int across = lane / 4, along = lane % 4 * 2 + k;
        uint16_t *row = in_shared(rows[is_transposed ? along : across] + offset, 16);
        pair |= (uint32_t)row[is_transposed ? across : along] << 16 * k;
    }
    return pair;
}

/* The scheduler. */

static int64_t in_order(int64_t k, int64_t count) { return reversed ? count - 1 - k : k; }

static int are_together(const Thread *a, const Thread *b) {
    return a->state == b->state && (a->state == ENDED || a->resume_at == b->resume_at);
}

static void run_warp(Thread *lanes) {
    do {
        for (int k = 0; k < WARP; k++) {
            Thread *lane = lanes + in_order(k, WARP);
            lane->state = run(lane);
        }
        for (int k = 0; k < WARP; k++) {
            if (!are_together(lanes, lanes + k)) fail(SPLIT_WARP);
            offered[k] = lanes[k].offer;
        }
    } while (lanes->state == AT_EXCHANGE);
}

static void run_program(void) {
    int warps = thread_count / WARP;
    memset(shared, 0xff, shared_bytes); /* What is read before it is written is NaN. */
    for (int k = 0; k < thread_count; k++) threads[k].id = k, threads[k].resume_at = 0;
    do {
        for (int k = 0; k < warps; k++) run_warp(threads + WARP * in_order(k, warps));
        for (int k = 0; k < warps; k++)
            if (!are_together(threads, threads + WARP * k)) fail(SPLIT_PROGRAM);
    } while (threads->state == AT_BARRIER);
}

static void on_bad_address(int number) { fail(BAD_GLOBAL); }

Fault launch(const uint64_t *words, const int *sizes, int warps, int shared_size, int reverse) {
    arguments = words, grid = sizes, reversed = reverse;
    thread_count = WARP * warps, shared_bytes = shared_size;
    static struct sigaction ours = {.sa_handler = on_bad_address}, previous;
    sigaction(SIGSEGV, &ours, &previous);
    Fault fault = sigsetjmp(on_fault, 1);
    int64_t programs = (int64_t)grid[0] * grid[1] * grid[2];
    for (int64_t k = 0; !fault && k < programs; k++) {
        int64_t index = in_order(k, programs);
        for (int axis = 0; axis < 3; index /= grid[axis++]) program[axis] = index % grid[axis];
        run_program();
    }
    sigaction(SIGSEGV, &previous, 0);
    return fault;
}
