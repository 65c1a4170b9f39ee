/* Keeping a commit's number from passing to another commit.
 *
 * A number is an entry's index. The caller of a NOSYNC commit is told it before a majority holds
 * the entry, and Raft gives the index of an entry that is rolled back to another. So:
 *
 * 1. A NOSYNC commit is made at most MEMBER_NOSYNC_ENTRIES beyond the last committed entry, which
 *    every later primary holds.
 * 2. A new primary skips that many numbers: its first entries are barriers, one more than that, and
 *    then an empty commit, so that the latest number is one that can be waited for.
 * 3. Hence the entry that is committed under a NOSYNC commit's number is that commit, or a barrier
 *    that is followed by another. No other commit is given the number.
 *
 * Members tell one another the skipped numbers, which outlast the entries that way. A primary of
 * release 1.0.0 skips none, so a member also remembers the numbers that it rolled back itself.
 */
#ifndef REPL_LOG_NUMBERS_H
#define REPL_LOG_NUMBERS_H

#include "repl/transport/message.h"

enum {
    /* A later release may skip more numbers than this, but never tell more. */
    MEMBER_NOSYNC_ENTRIES = 128
};

struct repl;
struct lost_numbers;

struct lost_numbers *numbers_new(void);
void numbers_delete(struct lost_numbers *numbers);

/* Appends a new primary's first entries. */
int numbers_skip(struct repl *repl);
/* The entry has been committed. */
void numbers_record_committed(struct repl *repl, uint64_t index);
/* The entries from this one on are about to be rolled back. */
int numbers_drop_from(struct repl *repl, uint64_t index);
/* Tells a member, or with NULL all of them, which numbers were skipped. */
void numbers_send(struct repl *repl, const struct envelope *to);
void numbers_receive(struct repl *repl, struct decoder *in);

/* For a committed index: whether a commit that was told this number has been rolled back, or the
 * number was skipped in case one had. */
bool repl_number_is_lost(const struct repl *repl, uint64_t index);
/* Whether this member itself has rolled back a NOSYNC commit of this number. */
bool numbers_was_dropped(const struct repl *repl, uint64_t index);

#endif
