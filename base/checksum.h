/* XXH3, on the widest vector unit that the processor has, and XOR parity. */
#ifndef BASE_CHECKSUM_H
#define BASE_CHECKSUM_H

#include <stddef.h>
#include <stdint.h>

uint64_t checksum(const void *bytes, size_t size, uint64_t seed);

/* XORs one block into another. */
void parity_add(uint8_t *restrict parity, const uint8_t *restrict block);

#endif
