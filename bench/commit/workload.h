/* The commit workload: which records each commit writes, and what it writes to them. */
#ifndef BENCH_COMMIT_WORKLOAD_H
#define BENCH_COMMIT_WORKLOAD_H

#include <stddef.h>
#include <stdint.h>

/* main.c describes each setting. */
struct workload {
    const char *path;
    uint64_t records;
    uint64_t size;
    uint64_t padding;
    uint64_t per_directory;
    uint64_t writes;
    uint64_t clients;
    uint64_t ms;
    uint64_t run;
    uint64_t step_ms;
    uint64_t gated;
    uint64_t crash;
    uint64_t all;
};

/* Records that are written or read together. */
struct record_set {
    size_t count;
    size_t size;   /* of a record */
    size_t stride; /* of a record and its padding of zeros */
    uint32_t *keys;
    uint8_t *values;
};

/* The most records that populating and checking put in one set. */
#define WORKLOAD_BULK_RECORDS 1000

struct workload_path {
    char text[32];
};

struct record_set record_set_create(const struct workload *workload, size_t count);
void record_set_release(struct record_set *set);

static inline uint8_t *record_set_value(const struct record_set *set, size_t index)
{
    return set->values + index * set->stride;
}

/* Fills the set with the distinct records of a commit. They depend on nothing but the arguments. */
void workload_commit(const struct workload *workload, uint32_t client, uint32_t sequence,
                     struct record_set *set);

/* Where the engines that keep files put a record. */
struct workload_path workload_directory(const struct workload *workload, uint32_t key);
struct workload_path workload_file(const struct workload *workload, uint32_t key);

#endif
