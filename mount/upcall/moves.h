/* Calls and commits beside a directory that a commit has moved, until the kernel has followed.
 *
 * The kernel unmounts all that is in a directory as soon as it finds its name untrue: by a lookup,
 * by a listing, or by ENOENT from a rename or an rmdir. And it takes a directory for deleted once
 * either call has succeeded on its name. So until cache/relink.h has done its work:
 *
 * 1. A lookup of the old name finds the directory, as long as the kernel has it there. The commit
 *    has not returned, so the caller may count as the earlier of the two.
 * 2. A rename or an rmdir of either name, or a lookup that may fail to move the directory, gets
 *    ESTALE, on which the kernel starts it once again. It cannot wait, since it holds the lock that
 *    the move needs. The new start can: it first has to ask for the parent's attributes.
 * 3. No other commit moves or removes a directory, until that call too is done.
 */
#ifndef MOUNT_UPCALL_MOVES_H
#define MOUNT_UPCALL_MOVES_H

#include "mount/upcall/upcall.h"

/* NULL if memory ran out. It is freed with free(). */
struct restarts *restarts_new(void);

/* The call is about to get ESTALE, and has nothing to wait for. */
void moves_note_restart(const struct upcall *upcall);
/* Whether it is the new start of such a call. That looks every name up anew, and is the last. */
bool moves_is_restarted(const struct upcall *upcall);

/* Whether the kernel has yet to follow some directory of the real tree. */
bool moves_are_pending(const struct server *server);

/* Looks up a name of the real tree. One that is absent leaves no inode in the answer. */
int moves_look_up(struct upcall *upcall, const struct fs_call *call);
/* Whether the kernel may have the directory under the name that a lookup has found it by, where a
 * twin would unseat it. */
bool moves_have_shown(const struct upcall *upcall, uint64_t ino);
void moves_note_shown(const struct upcall *upcall, uint64_t ino);

/* Rule 2 for a request to a twin. 0 if that is not of a directory which is being moved. */
int moves_refuse_twin(struct upcall *upcall);

/* Comes before a plain rename, or an rmdir with both places the same. */
int moves_admit_change(struct upcall *upcall, const struct fs_call *call, struct place from,
                       struct place to);
/* These come before and after every attempt. */
int moves_await_restart(const struct upcall *upcall);
void moves_note_attempt(const struct upcall *upcall, int result);
/* Whether the kernel must not keep the directory's attributes. */
bool moves_expect_restart(const struct server *server, uint64_t node);

/* Comes before an attempt to commit. Adds the known directories that get a new name to `moved`. */
int moves_admit_commit(struct upcall *upcall, struct txn *txn, struct idmap *moved);

/* The daemon's own rename, which changes nothing: see cache/relink.h. */
int moves_own_rename(struct upcall *upcall, const struct fs_call *call);

#endif
