/* A run: check, repair, and check again, until nothing more can be mended. Only the first repair
 * gives anything up, since only the first check is reported. */
#include "fsck/fsck.h"

#include "fsck/content.h"
#include "fsck/edits.h"
#include "fsck/index.h"
#include "fsck/items.h"
#include "fsck/links.h"
#include "fsck/log.h"
#include "fsck/names.h"
#include "fsck/paths.h"
#include "fsck/rebuild.h"
#include "fsck/ring.h"
#include "fsck/segments.h"
#include "fsck/space.h"
#include "fsck/supers.h"

/* The most repairs that drain nothing from the log. One repair can leave work for the next, but a
 * long series means that the device is failing. */
enum {
    IDLE_REPAIRS_MAX = 8
};

static void check_free(struct check *check)
{
    for (size_t i = 0; i < segments_count(check); i++)
        numbers_free(&segments_at(check, i)->chain);
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&check->patches, slot));)
        free(slot->pointer);
    wal_destroy(&check->wal);
    buffer_free(&check->findings);
    free(check->log.states);
    buffer_free(&check->log.spills);
    free(check->owned.bits);
    free(check->claimed.bits);
    idmap_free(&check->shared);
    idmap_free(&check->patches);
    buffer_free(&check->segments);
    buffer_free(&check->images);
    rangeset_clear(&check->at_risk);
    content_free(&check->walked);
    for (size_t i = 0; i < CHECK_PROBED_SEGMENTS; i++)
        content_free(&check->probed[i]);
    buffer_free(&check->nodes);
    edits_free(check);
}

static int check_store(struct check *check, struct error *error)
{
    static void (*const passes[])(struct check * check) = {
        ring_find_end,    fsck_check_supers,     fsck_check_segments, fsck_check_log,
        fsck_check_index, fsck_check_items,      fsck_check_space,    fsck_check_names,
        fsck_check_links, paths_report_deferred,
    };
    bool lone;
    const int rc = super_read(&check->volume, &check->super, &lone, error);
    wal_init(&check->wal, &check->volume, &check->super, 0);
    if (rc < 0)
        return rc;
    fsck_ok(check, bitmap_init(&check->owned, check->volume.blocks));
    fsck_ok(check, bitmap_init(&check->claimed, check->volume.blocks));
    for (size_t i = 0; i < ARRAY_COUNT(passes) && !check->failure; i++)
        passes[i](check);
    return check->failure ? error_system(error, check->failure, "cannot check the store") : 0;
}

/* Returns how many it wrote. A block with two owners may be right for the other one. */
static int64_t write_patches(struct check *check)
{
    assert(check->options->mode != FSCK_CHECK);
    int64_t written = 0;
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&check->patches, slot));) {
        if (idmap_find(&check->shared, slot->id))
            continue;
        const int rc = transfer_rewrite(&check->volume, slot->id, slot->pointer);
        if (rc < 0)
            return rc;
        written++;
    }
    return written;
}

enum outcome {
    NOTHING_TO_DO,
    REPAIRED,
    DRAINED
};

/* Whether the problems call for new trees, and allow them. */
static bool should_rebuild(const struct check *check, bool salvage)
{
    const uint64_t *of = check->counts.of;
    /* A lost value can stay as it is. Any other loss leaves too little known to build on. */
    const uint64_t staying = salvage || of[FSCK_SHARED] > 0 ? 0 : of[FSCK_LOST_VALUE];
    const uint64_t due = check->counts.total - of[FSCK_SUPERBLOCK] - of[FSCK_REDUNDANCY] - staying;
    const bool fell_back = check->log.generation > check->super.generation;
    if (fsck_is_member(check))
        return !fell_back && due > 0 && due == of[FSCK_TABLE] + of[FSCK_INDEX] + of[FSCK_SPACE];
    return (due > 0 || fell_back) && (salvage || check->counts.lossy == staying);
}

/* Returns an outcome or an error. */
static int repair(struct check *check, bool salvage)
{
    const uint64_t *of = check->counts.of;
    const int64_t patched = write_patches(check);
    if (patched < 0)
        return (int)patched;
    if (should_rebuild(check, salvage)) {
        /* Draining takes whatever room there is, so it waits for a repair of its own. */
        const bool urgent = of[FSCK_LOST_SEGMENT] > 0 ||
                            (keymap_first(&check->edits) && (salvage || of[FSCK_LOST_VALUE] == 0));
        const bool drain = check->log.cut || of[FSCK_LOG] + of[FSCK_SHARED] > 0;
        const int64_t written = rebuild_store(check, salvage, drain && !urgent);
        if (written < 0)
            return (int)written;
        return written > 0 && drain && !urgent ? DRAINED : REPAIRED;
    }
    if (of[FSCK_SUPERBLOCK] > 0 && check->log.generation <= check->super.generation) {
        struct super again = check->super;
        const int rc = supers_advance(check, &again);
        return rc < 0 ? rc : REPAIRED;
    }
    return patched > 0 ? REPAIRED : NOTHING_TO_DO;
}

static int explain(int rc, struct error *error)
{
    if (rc == -ENOSPC)
        return error_set(error, rc,
                         "too little is free for the repair; mount the store with -o ro and copy "
                         "its files to a new one");
    return error_system(error, rc, "cannot repair the store");
}

int fsck_run(struct dev *dev, const struct fsck_options *options, struct fsck_result *result,
             struct error *error)
{
    *result = (struct fsck_result){.commit = 0};
    uint64_t accepted_cut = UINT64_MAX;
    uint32_t idle_repairs = 0;
    for (bool first = true;; first = false) {
        struct check check = {
            .options = options,
            .is_recheck = !first,
            .accepted_cut = accepted_cut,
            .volume = {.dev = dev, .read_only = options->mode == FSCK_CHECK},
        };
        int rc = check_store(&check, error);
        if (rc == 0)
            *result = (struct fsck_result){
                .found = first ? check.counts : result->found,
                .left = check.counts,
                .member = fsck_is_member(&check),
                .partial = check.partial,
                .commit = check.log.totals.seq,
                .objects = check.inodes_found,
                .blocks = check.volume.blocks - check.volume.first_block,
                .blocks_used = check.owned.count,
            };
        if (rc == 0 && options->mode != FSCK_CHECK && idle_repairs < IDLE_REPAIRS_MAX) {
            const bool salvage = first && options->mode == FSCK_SALVAGE && !result->member;
            if (salvage && check.log.cut)
                accepted_cut = check.log.end;
            rc = repair(&check, salvage);
            if (rc < 0)
                explain(rc, error);
            idle_repairs += rc == REPAIRED;
        }
        check_free(&check);
        if (rc <= NOTHING_TO_DO)
            return rc;
    }
}
