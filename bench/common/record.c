#include "bench/common/record.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

uint64_t record_hash(struct record_stamp stamp)
{
    return XXH3_64bits(&stamp, sizeof(stamp));
}

/* The filler is an arithmetic series of words: far cheaper than the I/O being measured. */
static uint64_t filler_word(uint64_t hash, size_t offset)
{
    return (hash | 1) * (offset + 1);
}

void record_fill(uint8_t *record, size_t size, struct record_stamp stamp)
{
    const uint64_t hash = record_hash(stamp);
    size_t offset = sizeof(stamp);

    memcpy(record, &stamp, sizeof(stamp));
    for (; size - offset >= sizeof(hash); offset += sizeof(hash)) {
        const uint64_t word = filler_word(hash, offset);
        memcpy(record + offset, &word, sizeof(word));
    }
    const uint64_t last = filler_word(hash, offset);
    memcpy(record + offset, &last, size - offset);
}

struct record_stamp record_verify(const uint8_t *record, size_t size, uint32_t key)
{
    struct record_stamp stamp;
    uint8_t expected[RECORD_SIZE_MAX];

    memcpy(&stamp, record, sizeof(stamp));
    if (stamp.key != key)
        errx(EXIT_FAILURE, "wrong data: record %u is stamped as record %u", key, stamp.key);
    record_fill(expected, size, stamp);
    if (memcmp(record, expected, size) != 0)
        errx(EXIT_FAILURE, "wrong data: record %u does not match its stamp", key);
    return stamp;
}
