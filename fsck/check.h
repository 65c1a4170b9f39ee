/* One check of a store: what its passes learn and hand to one another, and to the repair.
 *
 * It shares the engine's codecs and nothing of its bookkeeping, so that it can find the engine's
 * mistakes. It holds three bits a block, about 110 bytes a segment, 56 an inode, and the items of
 * two segments. Once `failure` is set the passes unwind, and what they have found means nothing.
 */
#ifndef FSCK_CHECK_H
#define FSCK_CHECK_H

#include "base/idmap.h"
#include "base/rangeset.h"
#include "ckpt/table.h"
#include "fs/dir.h"
#include "fsck/bitmap.h"
#include "fsck/fsck.h"
#include "wal/wal.h"

#include <inttypes.h>

/* A segment. Parts tile the key space, even where the table is lost. */
struct part {
    struct key_range range;
    uint64_t seq;
    size_t image_at;      /* of its encoded stripe, in check->images */
    struct numbers chain; /* from the log itself */
    uint32_t indexed;     /* how many of those positions the index has */
    uint8_t heat;
    bool lost; /* it may lack items, or hold old ones */
    bool checked;
    bool has_names;
};

/* A segment's items: its image with its records replayed. */
struct content {
    const struct part *part;
    struct keymap items;
    struct numbers dead; /* blocks of the values that the records replaced */
    const char *loss;    /* NULL if all was there */
};

struct spilled_records {
    uint64_t position; /* of the last mention */
    struct stripe stripe;
};

enum position_state {
    POSITION_PARITY,
    POSITION_RECORDS,
    POSITION_LOST
};

struct log_survey {
    uint64_t end;
    uint64_t proven;      /* no write before this position can have been torn */
    uint64_t newest;      /* the highest position that the ring holds */
    uint64_t generation;  /* the highest that it mentions */
    bool cut;             /* acknowledged commits lie beyond the end */
    uint64_t lost;        /* blocks before the end */
    uint8_t *states;      /* enum position_state, from log_start to the end */
    struct buffer spills; /* struct spilled_records */
};

enum reach {
    REACH_UNKNOWN,
    REACH_CLIMBING,
    REACH_KNOWN
};

/* An inode, as far as the check of the name space needs it. */
struct node {
    uint64_t ino;
    uint64_t parent; /* the directory that has its first name; 0 if there is none */
    uint64_t hash;   /* of that name */
    uint64_t place;
    uint64_t size_excess; /* what the inode claims, less what has been found; these wrap */
    uint32_t links_excess;
    uint32_t type;
    enum reach reach;
    bool deleted; /* it awaits the reaper */
    bool remade;  /* it was lost, so its counts mean nothing */
};

enum {
    CHECK_PROBED_PARTS = 64
};

struct check {
    const struct fsck_options *options;
    bool quiet;            /* it follows a repair */
    uint64_t accepted_cut; /* an end of the log that this run has reported; else UINT64_MAX */
    int failure;
    struct fsck_counts counts;
    struct buffer findings; /* those that wait for their paths */

    struct volume volume;
    struct super super;
    struct wal wal; /* its totals is that of the log's end */
    struct log_survey log;
    bool partial; /* it is still being copied from its cluster, so its files need not add up */

    struct bitmap owned;
    struct bitmap claimed; /* by the unindexed tail, so not yet in the tree of free space */
    struct idmap shared;
    struct idmap patches; /* what bad blocks should hold */

    struct buffer parts; /* struct part */
    struct buffer images;
    struct rangeset at_risk;
    struct content walked;
    struct content probed[CHECK_PROBED_PARTS]; /* for looking up single keys */

    struct buffer nodes; /* struct node, by number */
    uint64_t inodes_found;
    struct totals totals; /* as it should be after the edits */
    struct keymap edits;  /* see edits.c */
};

/* A member's items and commits are its cluster's, and no repair may change them. */
static inline bool fsck_is_member(const struct check *check)
{
    return check->super.ro_compat & SUPER_RO_COMPAT_CLUSTER;
}

/* Keeps the first error. Returns whether `rc` is none. */
static inline bool fsck_ok(struct check *check, int rc)
{
    if (rc < 0 && check->failure == 0)
        check->failure = rc;
    return rc >= 0;
}

/* findings.c. Those about a file, or about a name in a directory, wait for findings_flush. */
void findings_add(struct check *check, enum fsck_kind kind, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
void findings_add_file(struct check *check, enum fsck_kind kind, uint64_t ino, const char *format,
                       ...) __attribute__((format(printf, 4, 5)));
void findings_add_name(struct check *check, enum fsck_kind kind, uint64_t dir, struct name name,
                       const char *text);
void findings_flush(struct check *check);
void findings_progress(const struct check *check, const char *stage, uint64_t done, uint64_t total);

/* blocks.c. The reads return NULL on failure; a block that cannot be read comes as zeros. */
struct transfer *blocks_read(struct check *check, const uint64_t *blocks, uint32_t count);
/* The mended stripe, or NULL if it is lost. */
struct transfer *blocks_read_stripe(struct check *check, const struct stripe *stripe,
                                    const char *what);
/* Notes what a bad block should hold. False if that was known. */
bool blocks_patch(struct check *check, uint64_t block, const uint8_t *bytes);
void blocks_own(struct check *check, const uint64_t *blocks, size_t count);

/* walk.c: visits the entries that can be read, in rising order. False if any node is lost. */
struct walker {
    const char *name;
    enum fsck_kind kind;
    void (*visit)(struct check *check, const struct btree_entry *entry, void *context);
    void *context;
};
bool walk_tree(struct check *check, const struct btree_ref *root, const struct walker *walker);

/* parts.c */
static inline size_t parts_count(const struct check *check)
{
    return BUFFER_COUNT(&check->parts, struct part);
}

static inline struct part *parts_at(const struct check *check, size_t index)
{
    return &BUFFER_ITEMS(&check->parts, struct part)[index];
}

/* The index of the part that holds `key`. */
size_t parts_find(const struct check *check, struct key key);
struct stripe parts_image(const struct check *check, const struct part *part);
/* How many positions of its chain lie before this one. */
size_t parts_chain_before(const struct part *part, uint64_t position);
void parts_lose(struct check *check, struct part *part, const char *why);

/* ring.c. The read gives the blocks at these positions, or from the first on if `adjacent`, with
 * their patches. */
enum {
    RING_READ_BLOCKS = 256
};
struct transfer *ring_read(struct check *check, const uint64_t *positions, uint32_t count,
                           bool adjacent);
void ring_find_end(struct check *check);

/* content.c */
void content_load(struct check *check, const struct part *part, struct content *content);
void content_free(struct content *content);

/* edits.c: the changes to items that would mend the name space. */
/* The item as the edits leave it, or NULL. Valid until the next call of these. */
const struct item *edits_get(struct check *check, struct key key);
void edits_put(struct check *check, const struct record *record);
void edits_delete(struct check *check, struct key key);
bool edits_get_inode(struct check *check, uint64_t ino, struct inode *inode);
void edits_put_inode(struct check *check, const struct inode *inode);
/* An inode for root alone, with no content. */
struct inode edits_new_inode(const struct check *check, uint64_t ino, uint32_t type);
struct dir_entry edits_find_name(struct check *check, uint64_t dir, struct name name);
/* Add and remove a name, and keep its directory's counts. Removing NULL drops what is malformed. */
void edits_bind(struct check *check, uint64_t dir, const struct dir_entry *entry);
void edits_unbind(struct check *check, struct key key, const struct dir_entry *entry);
/* Makes the edits that lie in the content's range; a RESERVE, which gives up a value, only with
 * `salvage`. Returns whether there were any. */
bool edits_apply(struct check *check, struct content *content, bool salvage);
void edits_free(struct check *check);

/* objects.c: takes every item in key order. `value` is NULL for one that is lost. */
struct object_check {
    struct check *check;
    struct numbers marks;
    size_t marks_passed;

    struct object {
        struct inode inode; /* ino 0: none yet */
        bool present;
        bool marked;
        bool has_items;
        bool has_names;
        bool has_old_data;
        uint64_t blocks;
        uint64_t data_end;
        uint64_t values_lost;
        uint64_t first_lost;
        uint64_t xattr_items;
    } object;
    struct buffer xattrs;
};
void objects_take(struct object_check *objects, const struct item *item, const uint8_t *value);
void objects_finish(struct object_check *objects);
struct node *objects_find(const struct check *check, uint64_t ino);

/* The passes, in their order. */
void fsck_check_table(struct check *check);
void fsck_check_log(struct check *check);
void fsck_check_supers(struct check *check);
void fsck_check_index(struct check *check);
void fsck_check_items(struct check *check);
void fsck_check_space(struct check *check);
void fsck_check_names(struct check *check);
void fsck_check_links(struct check *check);

/* supers.c: durably makes `super` the newest, leaving the present one whole. */
int supers_advance(struct check *check, struct super *super);

/* rebuild.c: writes the edited segments and new trees, then a superblock. With `drain`, also
 * checkpoints what fits, to be rid of the log. Returns how many segments it wrote. */
int64_t rebuild_store(struct check *check, bool salvage, bool drain);

#endif
