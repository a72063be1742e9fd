/* Pretended GPUs for the tests: a CUDA driver, runtime and cuBLAS in one library, to be preloaded under the real FAISS.
 *
 * FAISS's host code runs unchanged. Its allocations are counted, and the few kernels that our searches launch are
 * recognised by name and computed here, so the answers are true. Nothing is learnt about speed or the real kernels.
 *
 * The state of the cards is a file that every process maps. __init__.py has the same layout, and explains it.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <float.h>
#include <math.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MAX_CARDS = 2, MAX_KERNELS = 1 << 14, MAX_BLOCKS = 1 << 16, WARP = 32, MAX_THREADS = 1024 };
enum { MAX_SHARED_MEMORY = 48 << 10 }; /* bytes for a block, unless its kernel has asked for more */
enum { OK = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, NO_DEVICE = 100, INVALID_DEVICE = 101, NO_KERNEL_IMAGE = 209 };
enum { CRASH = -1, HANG = -2, WRONG_ANSWERS = -3 }; /* faults that are not CUDA's error numbers */

typedef struct {
    int64_t capability, total, taken, fault, used, peak, touched, process;
} Card;

typedef struct {
    int64_t driver_fault, driver_version, count;
    Card cards[MAX_CARDS];
} Machine;

static Machine *machine(void) {
    static Machine *mapped;
    if (!mapped) {
        int file = open(getenv("STAND_IN_MACHINE"), O_RDWR);
        mapped = mmap(NULL, sizeof *mapped, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        close(file);
    }
    return mapped;
}

static int current_card;
static int last_error;

static int suffer(const volatile int64_t *fault) {
    if (*fault == CRASH) raise(SIGSEGV);
    while (*fault == HANG) usleep(1000);
    return *fault > 0 ? *fault : OK;
}

/* The current card, for a call that would make CUDA take memory on it. What an earlier process held has gone. */
static Card *touch(void) {
    Card *card = &machine()->cards[current_card];
    card->touched = 1;
    if (card->process != getpid()) card->used = 0;
    card->process = getpid();
    return card;
}

static int remember(int status) {
    if (status) last_error = status;
    return status;
}

static int health(void) { return remember(suffer(&touch()->fault)); }

/* The driver */

int cuInit(unsigned flags) {
    int status = suffer(&machine()->driver_fault);
    return status ? status : machine()->count ? OK : NO_DEVICE;
}
int cuDriverGetVersion(int *version) { *version = machine()->driver_version; return OK; }
int cuDeviceGetCount(int *count) { *count = machine()->count; return OK; }

/* Cards and errors */

int cudaGetDeviceCount(int *count) { *count = machine()->count; return cuInit(0); }
int cudaGetDevice(int *number) { *number = current_card; return OK; }
int cudaSetDevice(int number) {
    if (number < 0 || number >= machine()->count) return remember(INVALID_DEVICE);
    current_card = number;
    return health();
}

typedef struct { /* the start of CUDA 12's cudaDeviceProp */
    char name[256], identity[28];
    size_t memory, shared_memory;
    int registers, warp;
    size_t pitch;
    int threads, block[3], grid[3], clock;
    size_t constant_memory;
    int major, minor;
    size_t alignments[2];
    int overlap, multiprocessors;
} Properties;

int cudaGetDeviceProperties_v2(Properties *properties, int number) {
    Card *card = &machine()->cards[number];
    *properties = (Properties){
        .name = "Stand-in", .memory = card->total, .shared_memory = MAX_SHARED_MEMORY, .warp = WARP, .threads = MAX_THREADS,
        .grid = {INT32_MAX, 65535, 65535}, .major = card->capability / 10, .minor = card->capability % 10,
        .multiprocessors = 1};
    return OK;
}

int cudaDeviceGetAttribute(int *value, int attribute, int number) {
    enum { MAX_GRID_X = 5, SHARED_MEMORY = 8, MAJOR = 75, MINOR = 76 };
    int capability = machine()->cards[number].capability;
    switch (attribute) {
    case MAX_GRID_X: *value = INT32_MAX; break;
    case SHARED_MEMORY: *value = MAX_SHARED_MEMORY; break;
    case MAJOR: *value = capability / 10; break;
    case MINOR: *value = capability % 10; break;
    default: *value = MAX_THREADS;
    }
    return OK;
}

int cudaPeekAtLastError(void) { return last_error; }
int cudaGetLastError(void) {
    int status = last_error;
    last_error = OK;
    return status;
}

/* Memory. A card's memory is ordinary memory, and only the pages that are written become resident. */

typedef struct { char *start; size_t size; int card; } Block;
static Block blocks[MAX_BLOCKS];
static int block_count;

static Block *block_of(const char *address) {
    for (Block *block = blocks; block < blocks + block_count; block++)
        if (block->start <= address && address < block->start + block->size) return block;
    return NULL;
}

int cudaMemGetInfo(size_t *free_bytes, size_t *total) {
    Card *card = touch();
    *total = card->total;
    *free_bytes = card->total - card->taken - card->used;
    return health();
}

int cudaMalloc(void **address, size_t size) {
    Card *card = touch();
    if (health()) return last_error;
    if (card->used + card->taken + (int64_t)size > card->total || block_count == MAX_BLOCKS)
        return remember(OUT_OF_MEMORY);
    if (posix_memalign(address, 256, size)) return remember(OUT_OF_MEMORY);
    blocks[block_count++] = (Block){*address, size, current_card};
    card->used += size;
    if (card->used > card->peak) card->peak = card->used;
    return OK;
}

int cudaFree(void *address) {
    Block *block = block_of(address);
    if (!block) return remember(INVALID_VALUE);
    machine()->cards[block->card].used -= block->size;
    *block = blocks[--block_count];
    free(address);
    return health();
}

int cudaPointerGetAttributes(int *kind_and_card, const void *address) {
    enum { UNREGISTERED = 0, ON_DEVICE = 2 };
    Block *block = block_of(address);
    kind_and_card[0] = block ? ON_DEVICE : UNREGISTERED;
    kind_and_card[1] = block ? block->card : -1;
    return OK;
}

int cudaMemcpyAsync(void *to, const void *from, size_t size) { memcpy(to, from, size); return health(); }
int cudaMemsetAsync(void *to, int value, size_t size) { memset(to, value, size); return health(); }

/* Streams, events and handles. Everything here is done at once, so there is nothing to wait for. */

#define CREATES(function) int function(void **handle) { *handle = &current_card; return health(); }
#define SUCCEEDS(function) int function(void) { return health(); }
CREATES(cudaStreamCreateWithFlags) CREATES(cudaEventCreateWithFlags) CREATES(cublasCreate_v2)
SUCCEEDS(cudaStreamDestroy) SUCCEEDS(cudaStreamSynchronize) SUCCEEDS(cudaStreamWaitEvent)
SUCCEEDS(cudaEventDestroy) SUCCEEDS(cudaEventRecord) SUCCEEDS(cudaEventSynchronize) SUCCEEDS(cudaDeviceSynchronize)
SUCCEEDS(cublasDestroy_v2) SUCCEEDS(cublasSetMathMode) SUCCEEDS(cublasSetStream_v2)
int cublasGetMathMode(void *handle, int *mode) { *mode = 0; return OK; }

/* cuBLAS */

enum { FLOAT32 = 0, FLOAT16 = 2 };

static uint16_t to_half(float value) {
    int exponent;
    frexpf(value, &exponent);
    if (exponent < -13 || value == 0) exponent = -13; /* subnormal */
    int bits = ((exponent + 13) << 10) + lrintf(ldexpf(fabsf(value), 11 - exponent));
    return (value < 0) << 15 | bits;
}

static float from_half(uint16_t bits) {
    int exponent = bits >> 10 & 31;
    float size = exponent ? ldexpf(1024 + (bits & 1023), exponent - 25) : ldexpf(bits & 1023, -24);
    return bits >> 15 ? -size : size;
}

static float *as_floats(const void *values, int type, size_t count) {
    float *floats = malloc(count * sizeof *floats);
    for (size_t i = 0; i < count; i++)
        floats[i] = type == FLOAT16 ? from_half(((const uint16_t *)values)[i]) : ((const float *)values)[i];
    return floats;
}

/* The one form of product that FAISS's searches use: each of n queries with each of m entries. */
int cublasSgemmEx(void *handle, int transpose_entries, int transpose_queries, int m, int n, int length,
                  const float *factor, const void *entries, int entry_type, int entry_stride, const void *queries,
                  int query_type, int query_stride, const float *kept, float *scores, int score_type, int score_stride) {
    if (!transpose_entries || transpose_queries || *kept || score_type != FLOAT32) return INVALID_VALUE;
    float sign = touch()->fault == WRONG_ANSWERS ? -1 : 1;
    float *entry_values = as_floats(entries, entry_type, (size_t)m * entry_stride);
    float *query_values = as_floats(queries, query_type, (size_t)n * query_stride);
    for (size_t query = 0; query < n; query++)
        for (size_t entry = 0; entry < m; entry++) {
            float sum = 0;
            for (int i = 0; i < length; i++)
                sum += entry_values[entry * entry_stride + i] * query_values[query * query_stride + i];
            scores[query * score_stride + entry] = sign * *factor * sum;
        }
    free(entry_values);
    free(query_values);
    return OK;
}
int cublasGemmEx() __attribute__((alias("cublasSgemmEx"))); /* Its further arguments only choose an algorithm. */

/* FAISS's kernels. Each takes the addresses of its arguments, of which most are tensors. */

typedef struct { void *data; int64_t stride[1], size[1]; } Vector;
typedef struct { void *data; int64_t stride[2], size[2]; } Matrix;
typedef struct { void *data; int64_t stride[3], size[3]; } Cube;
#define ROW(type, tensor, row) ((type *)(tensor)->data + (row) * (tensor)->stride[0])

typedef struct { float score; int64_t id; } Match;

static int best_first(const void *left, const void *right) {
    const Match *a = left, *b = right;
    return a->score != b->score ? (a->score < b->score ? 1 : -1) : (a->id > b->id) - (a->id < b->id);
}

/* Write the k best of some matches, padded with -1, and free them. */
static void keep_best(Match *matches, int64_t count, int k, float *scores, int64_t *ids) {
    qsort(matches, count, sizeof *matches, best_first);
    for (int rank = 0; rank < k; rank++) {
        scores[rank] = rank < count ? matches[rank].score : -FLT_MAX;
        ids[rank] = rank < count ? matches[rank].id : -1;
    }
    free(matches);
}

static void select_columns(void **arguments) {
    Matrix *all = arguments[0], *scores = arguments[1], *ids = arguments[2];
    for (int64_t row = 0; row < all->size[0]; row++) {
        Match *matches = malloc(all->size[1] * sizeof *matches);
        for (int64_t column = 0; column < all->size[1]; column++)
            matches[column] = (Match){ROW(float, all, row)[column], column};
        keep_best(matches, all->size[1], *(int *)arguments[5], ROW(float, scores, row), ROW(int64_t, ids, row));
    }
}

static void update_lists(void **arguments) {
    Vector *lists = arguments[0];
    for (int field = 0; field < 3; field++) { /* the length, and the addresses of the codes and of the IDs */
        int64_t *values = ((Vector *)arguments[1 + field])->data, *table = *(int64_t **)arguments[4 + field];
        for (int64_t i = 0; i < lists->size[0]; i++) table[((int64_t *)lists->data)[i]] = values[i];
    }
}

/* The best of each probed list. A list holds 8-bit codes in blocks of 32 entries, component by component. */
static void scan_lists(void **arguments) {
    Matrix *queries = arguments[0], *probed = arguments[2];
    uint8_t **codes = *(uint8_t ***)arguments[3];
    int64_t *lengths = *(int64_t **)arguments[4], components = queries->size[1];
    struct { int size; float *least, *range; } *codec = arguments[5];
    int k = *(int *)arguments[7];
    Cube *scores = arguments[8], *places = arguments[9];
    for (int64_t query = 0; query < queries->size[0]; query++)
        for (int64_t probe = 0; probe < probed->size[1]; probe++) {
            int64_t list = ROW(int64_t, probed, query)[probe];
            int64_t length = list < 0 ? 0 : lengths[list];
            Match *matches = malloc(length * sizeof *matches);
            for (int64_t place = 0; place < length; place++) {
                uint8_t *code = codes[list] + place / WARP * WARP * components + place % WARP;
                float sum = 0;
                for (int64_t i = 0; i < components; i++)
                    sum += ROW(float, queries, query)[i] *
                           (codec->least[i] + codec->range[i] * (code[i * WARP] + 0.5f) / 255);
                matches[place] = (Match){sum, place};
            }
            keep_best(matches, length, k, ROW(float, scores, query) + probe * k, ROW(int64_t, places, query) + probe * k);
        }
}

static void merge_lists(void **arguments) {
    Cube *scores = arguments[0], *places = arguments[1];
    Matrix *probed = arguments[2], *best_scores = arguments[7], *best_ids = arguments[8];
    int k = *(int *)arguments[3];
    int32_t **ids = *(int32_t ***)arguments[4];
    for (int64_t query = 0; query < probed->size[0]; query++) {
        Match *matches = malloc(probed->size[1] * k * sizeof *matches);
        int64_t count = 0;
        for (int64_t i = 0; i < probed->size[1] * k; i++) {
            int64_t list = ROW(int64_t, probed, query)[i / k], place = ROW(int64_t, places, query)[i];
            if (place >= 0) matches[count++] = (Match){ROW(float, scores, query)[i], ids[list][place]};
        }
        keep_best(matches, count, k, ROW(float, best_scores, query), ROW(int64_t, best_ids, query));
    }
}

static void convert_to_half(void **arguments) {
    int64_t count = *(int64_t *)arguments[0];
    struct { float *from; uint16_t *to; } *arrays = arguments[1];
    for (int64_t i = 0; i < count; i++) arrays->to[i] = to_half(arrays->from[i]);
}

static void fill_words(void **arguments) {
    int64_t count = *(int64_t *)arguments[0];
    struct { int64_t *words, value; } *fill = arguments[1];
    for (int64_t i = 0; i < count; i++) fill->words[i] = fill->value;
}

static void leave_undone(void **arguments) {}

static const struct { const char *name_part; void (*compute)(void **); } COMPUTED[] = {
    {"11blockSelectI", select_columns},
    {"21runUpdateListPointers", update_lists},
    {"18ivfInterleavedScanI", scan_lists},
    {"19ivfInterleavedScan2I", merge_lists},
    {"unary_transform_fIPKfP6__half", convert_to_half},
    {"6__fill7functorIPPv", fill_words}, /* addresses */
    {"6__fill7functorIPl", fill_words},  /* lengths */
    {"l2Norm", leave_undone},           /* Inner products need no norms, */
    {"gatherReconstruct", leave_undone}, /* and lists without residuals need no centroids. */
};

/* Launching */

static struct { const void *stub; const char *name; } kernels[MAX_KERNELS];
static int kernel_count;

void **__cudaRegisterFatBinary(void *code) { static void *handle; return &handle; }
void __cudaRegisterFatBinaryEnd(void) {}
void __cudaUnregisterFatBinary(void) {}
void __cudaRegisterVar(void) {}
void __cudaRegisterFunction(void **handle, const void *stub, char *device_function, const char *name) {
    if (kernel_count == MAX_KERNELS) abort();
    kernels[kernel_count].stub = stub;
    kernels[kernel_count++].name = name;
}

typedef struct { unsigned x, y, z; } Extent;
static Extent pushed_grid, pushed_block;
static size_t pushed_shared_memory;

unsigned __cudaPushCallConfiguration(Extent grid, Extent block, size_t shared_memory) {
    pushed_shared_memory = shared_memory;
    pushed_grid = grid;
    pushed_block = block;
    return OK;
}
int __cudaPopCallConfiguration(Extent *grid, Extent *block, size_t *shared_memory, void **stream) {
    *grid = pushed_grid;
    *block = pushed_block;
    *shared_memory = pushed_shared_memory;
    *stream = NULL;
    return OK;
}

int cudaFuncGetAttributes(void *attributes) {
    struct { size_t memory[3]; int threads, registers, ptx_version, binary_version; } *start = attributes;
    *start = (typeof(*start)){.threads = MAX_THREADS, .ptx_version = 80, .binary_version = 80};
    return OK;
}
int cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int *blocks_at_once) { *blocks_at_once = 1; return OK; }

/* The shared memory that the scan of a list declares: a queue of scores and places for each warp. The block's threads
 * and the queue's length are template arguments, which follow the metric in the kernel's name. */
static size_t declared_shared_memory(const char *name) {
    const char *metric = strstr(name, "18ivfInterleavedScanI") ? strstr(name, "DistanceE") : NULL;
    int threads, queue;
    if (!metric) return 0;
    if (sscanf(metric, "DistanceELi%dELi%dE", &threads, &queue) != 2) abort();
    return threads / WARP * queue * (sizeof(float) + sizeof(int64_t));
}

int cudaLaunchKernel(const void *stub, Extent grid, Extent block, void **arguments, size_t shared_memory) {
    if (health()) return last_error;
    if (touch()->capability < 70) return remember(NO_KERNEL_IMAGE);
    if (!grid.x || !grid.y || grid.y > 65535 || block.x * block.y * block.z > MAX_THREADS)
        return remember(INVALID_VALUE);
    const char *name = "a kernel that was never registered";
    for (int i = 0; i < kernel_count; i++)
        if (kernels[i].stub == stub) name = kernels[i].name;
    if (declared_shared_memory(name) + shared_memory > MAX_SHARED_MEMORY) return remember(INVALID_VALUE);
    for (size_t i = 0; i < sizeof COMPUTED / sizeof *COMPUTED; i++)
        if (strstr(name, COMPUTED[i].name_part)) {
            COMPUTED[i].compute(arguments);
            return OK;
        }
    fprintf(stderr, "The stand-in cannot compute %s\n", name);
    abort();
}
