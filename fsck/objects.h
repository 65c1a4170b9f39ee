/* Each object by itself: its inode against its data, its attributes and its orphan mark.
 *
 * Items come in key order: first all the marks, then object after object, each led by its inode.
 */
#ifndef FSCK_OBJECTS_H
#define FSCK_OBJECTS_H

#include "fsck/check.h"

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

/* The progress of the pass through the items. */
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

/* Takes every item, in key order. `value` is NULL for one that is lost. */
void objects_take(struct object_check *objects, const struct item *item, const uint8_t *value);
void objects_finish(struct object_check *objects);
struct node *objects_find(const struct check *check, uint64_t ino);

#endif
