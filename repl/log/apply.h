/* Entries becoming commits of the store, and the primary's commits becoming entries. */
#ifndef REPL_LOG_APPLY_H
#define REPL_LOG_APPLY_H

#include "base/record.h"

struct repl;
struct applier;

struct applier *apply_new(void);
void apply_delete(struct applier *applier);
/* Applies entries, and makes the committed ones final. Returns whether there is more. */
bool apply_step(struct repl *repl);

/* ---- The primary's own commits ---- */

/* 0, -E_WAIT, or -EROFS if this member is not the primary. `nosync`: the commit's caller will be
 * told its number before a majority holds it. */
int repl_admit(struct repl *repl, bool nosync);
/* Starts an entry, in place of any that was not finished. Its records follow, through repl_add.
 * `*meta` is for the commit to carry. */
int repl_begin(struct repl *repl, uint64_t next_id, const uint8_t **meta, uint32_t *meta_length);
int repl_add(struct repl *repl, const struct record *record);
/* The commit has been installed. */
void repl_finish(struct repl *repl, bool nosync);

#endif
