/* The file locks that a program takes in a view, which the kernel keeps to itself.
 *
 * `lapsefs run` intercepts them, and takes the real ones itself. For any other transaction the
 * daemon finds them, and its commit must be able to take the same locks on the real files.
 *
 * 1. A lock guards reads and writes, and those reach the daemon while it is held. So the caller's
 *    descriptors are searched at each change of a name, whenever the calls turn to another file,
 *    and at the commit.
 * 2. Nobody can hold a lock on a file that the kernel does not know. So the searches begin only
 *    when the view reaches one that it does, or opens a directory.
 * 3. A file that was reached before that, and that the kernel has come to know by the commit, is
 *    assumed to have been locked. So is every file, if the caller's descriptors cannot be seen
 *    or are too many. Neither applies to a file that the committer could not have opened.
 * 4. A nested transaction needs its locks on its parent's files, and then leaves them to the
 * parent.
 */
#ifndef MOUNT_VIEW_LOCKS_H
#define MOUNT_VIEW_LOCKS_H

#include "mount/cache/cache.h"
#include "mount/caller/caller.h"

#include <stdbool.h>
#include <sys/types.h>

enum {
    VIEW_LOCKS_RECENT = 8
};

/* Its first four fields are its view's, and the rest start as zeros. */
struct view_locks {
    const struct cache *cache;
    struct view_tree *tree;
    struct txn *txn;
    struct view_locks *parent; /* NULL unless it is nested */

    bool by_owner;  /* the owner takes the real locks */
    bool searching; /* rule 2 */
    bool blind;     /* a search was not allowed, or not finished */
    bool crowded;   /* a caller had too many descriptors, so there are no more searches */
    uint64_t searched_ino;
    struct idmap files;     /* ino: the locks found on it */
    struct numbers reached; /* the files, in order */
    size_t unsearched;      /* how many of them came before the searches */
    struct idmap mapped;    /* the inodes that were changed through a mapping */

    struct {
        uint64_t ino;
        pid_t pid;
    } opened[VIEW_LOCKS_RECENT]; /* the latest lookups */
    uint32_t lookups;
    struct idmap seen_below; /* the inodes that children which have ended had reached */
    bool all_seen_below;     /* those are not known */
    struct {
        uint64_t ino; /* that its owner is about to lock in the parent's view, or 0 */
        uint32_t pid;
    } asking;
};

void view_locks_free(struct view_locks *locks);
void view_locks_hand_to_owner(struct view_locks *locks);
int view_locks_pass_to_parent(const struct view_locks *locks);
/* A child has ended. `trail` is NULL if it kept none. */
void view_locks_note_seen_below(struct view_locks *locks, const struct trail *trail);

/* A lookup in the view has found this regular file. */
int view_locks_note_file(struct view_locks *locks, uint64_t ino, pid_t pid);
void view_locks_note_directory(struct view_locks *locks);
/* The caller reads or changes this file's content, or with ino 0 changes a name or commits. */
int view_locks_note_use(struct view_locks *locks, uint64_t ino, pid_t pid);
int view_locks_note_mapped(struct view_locks *locks, uint64_t ino);

/* Whether the kernel has a node of the file in this view. */
bool view_locks_knows(const struct view_locks *locks, uint64_t ino);
bool view_locks_was_mapped(const struct view_locks *locks, uint64_t ino);
bool view_locks_was_seen_below(const struct view_locks *locks, uint64_t ino);
bool view_locks_was_opened_by(const struct view_locks *locks, uint64_t ino, uint32_t pid);

/* Each appends a struct hold_claim for each real lock that the commit needs: by rule 1, or rule 3.
 */
int view_locks_claim_found(struct view_locks *locks, struct buffer *claims);
int view_locks_claim_assumed(struct view_locks *locks, const struct fs_call *call,
                             const struct caller *caller, struct buffer *claims);

#endif
