#include "base/checksum.h"

#include "base/key.h"

#include <xxhash.h>

/* Weak, because only x86 builds of libxxhash have the run-time dispatcher, and not all of them. */
extern XXH64_hash_t XXH3_64bits_withSeed_dispatch(const void *input, size_t length,
                                                  XXH64_hash_t seed) __attribute__((weak));

uint64_t checksum(const void *bytes, size_t size, uint64_t seed)
{
    if (XXH3_64bits_withSeed_dispatch)
        return XXH3_64bits_withSeed_dispatch(bytes, size, seed);
    return XXH3_64bits_withSeed(bytes, size, seed);
}

void parity_add(uint8_t *restrict parity, const uint8_t *restrict block)
{
    /* Spelled out, because compilers vectorise a loop over bytes only at some levels of -O. */
    typedef uint8_t lane __attribute__((vector_size(16), aligned(1), may_alias));
#pragma GCC unroll 16
    for (size_t at = 0; at < BLOCK_BYTES; at += sizeof(lane))
        *(lane *)(parity + at) ^= *(const lane *)(block + at);
}
