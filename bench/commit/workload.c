#include "bench/commit/workload.h"

#include <stdio.h>
#include <stdlib.h>

#include "bench/common/program.h"
#include "bench/common/record.h"

struct record_set record_set_create(const struct workload *workload, size_t count)
{
    const size_t stride = (size_t)(workload->size + workload->padding);

    return (struct record_set){
        .count = count,
        .size = (size_t)workload->size,
        .stride = stride,
        .keys = program_allocate(count, sizeof(uint32_t)),
        .values = program_allocate(count, stride),
    };
}

void record_set_release(struct record_set *set)
{
    free(set->keys);
    free(set->values);
}

void workload_commit(const struct workload *workload, uint32_t client, uint32_t sequence,
                     struct record_set *set)
{
    struct record_stamp stamp = {0, (uint32_t)workload->run, client, sequence};
    const uint64_t hash = record_hash(stamp);
    const uint64_t first = (uint32_t)hash;
    /* Equal steps that add up to at most one lap never meet. */
    const uint64_t step = 1 + (hash >> 32) % (workload->records / set->count);

    for (size_t i = 0; i < set->count; i++) {
        stamp.key = (uint32_t)((first + i * step) % workload->records);
        set->keys[i] = stamp.key;
        record_fill(record_set_value(set, i), set->size, stamp);
    }
}

struct workload_path workload_directory(const struct workload *workload, uint32_t key)
{
    struct workload_path path;

    snprintf(path.text, sizeof(path.text), "d%u", (uint32_t)(key / workload->per_directory));
    return path;
}

struct workload_path workload_file(const struct workload *workload, uint32_t key)
{
    struct workload_path path;

    snprintf(path.text, sizeof(path.text), "d%u/f%u", (uint32_t)(key / workload->per_directory),
             key);
    return path;
}
