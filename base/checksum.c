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
    for (size_t i = 0; i < BLOCK_BYTES; i++)
        parity[i] ^= block[i];
}
