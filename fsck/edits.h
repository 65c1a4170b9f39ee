/* Edits: what a key's item should be instead. The check plans them, and a repair writes them into
 * the images of their segments. */
#ifndef FSCK_EDITS_H
#define FSCK_EDITS_H

#include "fsck/check.h"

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

#endif
