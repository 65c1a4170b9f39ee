/* What the files of ckpt/ offer one another. */
#ifndef CKPT_PARTS_H
#define CKPT_PARTS_H

#include "ckpt/ckpt.h"

struct spill {
    uint64_t position;
    struct stripe stripe;
};

/* ckpt.c: the reserve that a store of this size keeps. */
uint64_t ckpt_reserve_for(const struct super *super);

/* describe.c: finds the descriptor of the segment that holds `key`, or makes it from the trees. */
int describe_segment(struct ckpt *ckpt, struct key key, struct segment **segment);
/* Drops the descriptor of an absent segment if the trees say all that it does. */
void describe_forget(struct ckpt *ckpt, struct segment *segment);

/* adopt.c */
bool adopt_tail_is_done(const struct ckpt *ckpt);
/* Completes a segment's chain ahead of the adoption. */
int adopt_tail_for(struct ckpt *ckpt, struct segment *segment);
/* Returns whether there is more that it could do at once. */
bool adopt_step(struct ckpt *ckpt);

/* restore.c */
enum restore_cause {
    RESTORE_DEMAND,
    RESTORE_CHECKPOINT,
    RESTORE_READ_AHEAD, /* this and the next also load the external values */
    RESTORE_BACKGROUND,
};
/* Returns 0 if the segment is resident. */
int restore_segment(struct ckpt *ckpt, struct segment *segment, enum restore_cause cause);

/* values.c: the store's `load`, and the loading of all a resident segment's external values. */
int values_load(void *context, struct item *item);
void values_load_segment(struct ckpt *ckpt, const struct segment *segment, bool background);

/* image.c: replaces a resident segment, and small neighbours, by clean ones with new images.
 * -ENOSPC if this checkpoint has no room for that. */
int image_write(struct ckpt *ckpt, struct segment *segment);

/* publish.c: brings the trees up to date, cuts the log, starts the writes and fills
 * checkpoint.next. */
int publish_trees(struct ckpt *ckpt);

/* plan.c: whether a checkpoint is due; if so, fills checkpoint.chosen. */
bool plan_checkpoint(struct ckpt *ckpt);
/* Whether a segment should be written for its own sake: to bound it or its chain. */
bool plan_is_hot(const struct segment *segment);
/* Log blocks beyond the index at which a checkpoint is due. */
uint64_t plan_tail_blocks(const struct ckpt *ckpt);

/* checkpoint.c */
bool checkpoint_step(struct ckpt *ckpt);
/* Starts a write that the checkpoint's superblock must wait for. Takes over the transfer. */
void checkpoint_write(void *ckpt, struct transfer *transfer);

/* evict.c */
bool evict_step(struct ckpt *ckpt);
/* Memory beyond the level that eviction aims for. */
uint64_t evict_excess(const struct ckpt *ckpt);

/* background.c */
void background_start(struct ckpt *ckpt, enum recovery_mode mode);
uint64_t background_step(struct ckpt *ckpt);

#endif
