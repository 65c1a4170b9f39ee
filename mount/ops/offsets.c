#include "mount/ops/offsets.h"

#include <errno.h>

enum {
    BUCKET_SHIFT = 32,
    BUCKETS = 1 << 30,
    FIRST_EXACT = DIR_FIRST_HASH + BUCKETS + 1,
    EXACT_MAX = INT32_MAX - FIRST_EXACT,
};

#define END_PLACE ((uint64_t)BUCKETS << BUCKET_SHIFT)

struct probe {
    uint64_t seed;
    uint64_t dir;
    uint64_t place; /* of the first name found */
};

static bool note_first(void *context, const struct dir_entry *entry, uint64_t next)
{
    (void)next;
    struct probe *probe = context;
    probe->place = dir_key(probe->seed, probe->dir, entry->name).lo;
    return false;
}

/* A listing that is repeated uses the same slots again. */
static int keep_exact(struct numbers *exact, uint64_t place, uint64_t *offset)
{
    size_t index = 0;
    while (index < exact->count && exact->items[index] != place)
        index++;
    if (index == EXACT_MAX)
        return -EOVERFLOW;
    *offset = FIRST_EXACT + index;
    return index < exact->count ? 0 : numbers_append(exact, place);
}

int offsets_from_place(struct numbers *exact, const struct fs_call *call, const struct inode *dir,
                       uint64_t next, uint64_t *offset)
{
    assert(next <= END_PLACE);
    if (next <= DIR_FIRST_HASH) {
        *offset = next;
        return 0;
    }
    struct probe probe = {engine_name_seed(txn_engine(call->txn)), dir->ino, END_PLACE};
    const int rc = fs_list(call, dir, next, note_first, &probe);
    if (rc < 0)
        return rc;
    const uint64_t next_bucket = ((next - 1) >> BUCKET_SHIFT) + 1;
    if (probe.place < next_bucket << BUCKET_SHIFT)
        return keep_exact(exact, next, offset);
    *offset = DIR_FIRST_HASH + next_bucket;
    return 0;
}

uint64_t offsets_to_place(const struct numbers *exact, uint64_t offset)
{
    if (offset <= DIR_FIRST_HASH)
        return offset;
    if (offset < FIRST_EXACT)
        return (offset - DIR_FIRST_HASH) << BUCKET_SHIFT;
    return offset - FIRST_EXACT < exact->count ? exact->items[offset - FIRST_EXACT] : END_PLACE;
}
