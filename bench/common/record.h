/* Records that prove themselves: every byte follows from the stamp at the start, so a reader needs
 * no copy to tell a whole record from a torn or misplaced one. */
#ifndef BENCH_COMMON_RECORD_H
#define BENCH_COMMON_RECORD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define RECORD_SIZE_MAX 4096

struct record_stamp {
    uint32_t key;
    uint32_t run; /* 0 for the initial content; a later run has a higher number */
    uint32_t client;
    uint32_t sequence; /* of the commit, within its client and run */
};

/* `size` is from that of a stamp to RECORD_SIZE_MAX. */
void record_fill(uint8_t *record, size_t size, struct record_stamp stamp);

/* Exits unless the record is whole and belongs to `key`. */
struct record_stamp record_verify(const uint8_t *record, size_t size, uint32_t key);

/* A well-spread function of the stamp: the only source of randomness, so a check can replay
 * a run. */
uint64_t record_hash(struct record_stamp stamp);

#endif
