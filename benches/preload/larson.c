// Larson and Krishnan's server simulation: each thread replaces random blocks for a while, then
// starts a successor that inherits them, and exits. The work is fixed, and a checksum is printed.
//
// As C it calls malloc and free. As C++ it calls new[] and delete[], and with SIZED defined it
// tells delete[] the size.
//
// usage: larson THREADS REPLACEMENTS

#include <pthread.h>
#include <semaphore.h>
#include <stdalign.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { SLOTS = 5000, PER_THREAD = 100 * SLOTS, MIN_SIZE = 8, MAX_SIZE = 1000 };

typedef struct {
    unsigned char *bytes;
#ifdef SIZED
    size_t size;
#endif
} Block;

#if defined SIZED
static Block obtain(size_t size) { return {new unsigned char[size], size}; }
static void release(Block block) { operator delete[](block.bytes, block.size); }
#elif defined __cplusplus
static Block obtain(size_t size) { return {new unsigned char[size]}; }
static void release(Block block) { delete[] block.bytes; }
#else
static Block obtain(size_t size) { return (Block){malloc(size)}; }
static void release(Block block) { free(block.bytes); }
#endif

// What passes from a thread to its successor.
typedef struct {
    alignas(128) uint64_t seed;
    long replacements_left;
    Block *slots;
} Estate;

static sem_t finished;

static uint32_t below(uint64_t *seed, uint32_t bound) {
    *seed = *seed * 6364136223846793005u + 1442695040888963407u;
    return (*seed >> 32) * bound >> 32;
}

static Block new_block(uint64_t *seed) {
    uint32_t size = MIN_SIZE + below(seed, MAX_SIZE - MIN_SIZE + 1);
    Block block = obtain(size);
    if (!block.bytes) abort();
    block.bytes[0] = block.bytes[size - 1] = size;
    return block;
}

static void start_heir(Estate *estate);

static void *work(void *argument) {
    Estate *estate = (Estate *)argument;
    uint64_t seed = estate->seed;
    long count = estate->replacements_left < PER_THREAD ? estate->replacements_left : PER_THREAD;
    for (long done = 0; done < count; done++) {
        Block *slot = &estate->slots[below(&seed, SLOTS)];
        release(*slot);
        *slot = new_block(&seed);
    }
    estate->seed = seed;
    estate->replacements_left -= count;
    if (estate->replacements_left > 0) start_heir(estate);
    else sem_post(&finished);
    return NULL;
}

static void start_heir(Estate *estate) {
    pthread_t heir;
    if (pthread_create(&heir, NULL, work, estate) != 0) abort();
    pthread_detach(heir);
}

int main(int argc, char **argv) {
    int threads = argc == 3 ? atoi(argv[1]) : 0, count = threads * SLOTS;
    if (threads < 1 || threads > 1000) return fputs("usage: larson THREADS REPLACEMENTS\n", stderr), 2;
    // As in the original, the main thread allocates and shuffles everyone's first blocks.
    uint64_t seed = 0, checksum = 0;
    Block *blocks = (Block *)calloc(count, sizeof *blocks);
    for (int next = 0; next < count; next++) {
        uint32_t other = below(&seed, next + 1);
        blocks[next] = blocks[other];
        blocks[other] = new_block(&seed);
    }
    Estate estates[threads];
    sem_init(&finished, 0, 0);
    for (int line = 0; line < threads; line++) {
        estates[line] = (Estate){line + 1u, atol(argv[2]) / threads, blocks + line * SLOTS};
        start_heir(&estates[line]);
    }
    for (int line = 0; line < threads; line++) sem_wait(&finished);
    for (int index = 0; index < count; index++) {
        checksum = checksum * 31 + blocks[index].bytes[0];
        release(blocks[index]);
    }
    printf("%llu\n", (unsigned long long)checksum);
}
