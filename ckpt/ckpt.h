/* Checkpoints, restore and eviction: everything that moves segments between memory and the device.
 *
 * A checkpoint writes the images of some dirty segments, brings the segment table, the log index
 * and free space up to one cut through the log, and switches to them with a superblock.
 *
 * 1. The superblock is written only once the log is durable up to the cut, and the images and tree
 *    nodes have been flushed. Until then a crash finds the previous checkpoint, whole.
 * 2. Only that superblock frees blocks and log space.
 * 3. Checkpoints never look at transactions: they copy committed items, which no transaction
 *    changes.
 * 4. After a restart no checkpoint starts until the unindexed tail has been adopted, and the log's
 *    start does not move until every indexed segment has been.
 * 5. No superblock holds a commit that is not final. So the durable checkpoint and the log can
 *    always give the state before such a commit: see rewind.h and past.h.
 */
#ifndef CKPT_CKPT_H
#define CKPT_CKPT_H

#include "ckpt/budget.h"
#include "ckpt/plan.h"
#include "ckpt/rewind.h"
#include "ckpt/scrub.h"
#include "ckpt/spills.h"
#include "ckpt/upgrade.h"

/* Also sets up `store`. ckpt_recover comes next. */
int ckpt_init(struct ckpt *ckpt, struct wal *wal, struct store *store, const struct super *super,
              uint64_t memory_limit);
void ckpt_destroy(struct ckpt *ckpt);

/* Reads the log's unindexed tail and leaves the log ready for commits. Blocks. */
int ckpt_recover(struct ckpt *ckpt, enum recovery_mode mode, struct error *error);

/* Does a slice of what is due. Returns when to call it again at the latest, or UINT64_MAX.
 * `memory_elsewhere` is what others hold, and counts against the limit. */
uint64_t ckpt_step(struct ckpt *ckpt, uint64_t memory_elsewhere);

/* Commits beyond `seq` may yet be rolled back. Until the first call, every commit is final. */
void ckpt_set_final(struct ckpt *ckpt, uint64_t seq);
/* Lets a layer above add its own state to each superblock, as of the checkpoint's cut. */
void ckpt_set_annotator(struct ckpt *ckpt, void (*annotate)(void *context, struct super *super),
                        void *context);

/* Returns 0 once the store has this size, durably. */
int ckpt_grow(struct ckpt *ckpt, uint64_t blocks);

/* Whether the background restore has yet to finish. */
static inline bool ckpt_is_restoring(const struct ckpt *ckpt)
{
    return ckpt->background.active || ckpt->background.restores > 0;
}

/* Whether, when the store was opened, ranges of it were yet to come from its supplier. */
static inline bool ckpt_was_partial(const struct ckpt *ckpt)
{
    return ckpt->adoption.partial;
}

/* The segment that holds `key`, and the last commit that changed it, without restoring it unless it
 * is dirty. May return -E_WAIT. */
int ckpt_version_of(struct ckpt *ckpt, struct key key, struct key_range *range, uint64_t *seq);

/* Restores the segment that holds `key`, with its values, and counts that as a use. */
void ckpt_warm(struct ckpt *ckpt, struct key key);

/* The items in this range have been replaced by good ones: checkpoints it as undamaged. */
void ckpt_trust(struct ckpt *ckpt, struct key_range range);

#endif
