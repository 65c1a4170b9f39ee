/* Committing what has been fetched.
 *
 * 1. Outside its gaps the store is as of its last applied entry. An entry's records for keys in a
 *    gap are left out, since those keys will come later in a newer state.
 * 2. An answer's entries are committed before its part, and each commit records the gaps that are
 *    left. So a crash loses one answer.
 * 3. What a reader waits for is fetched first, and remembered only in memory.
 * 4. Open snapshots see a part as if it had always been there. That is wrong for a key whose record
 *    was left out since they began, so such a part ends them.
 */
#ifndef REPL_CATCHUP_INSTALL_H
#define REPL_CATCHUP_INSTALL_H

#include "repl/host.h"
#include "repl/log/meta.h"

struct repl;
struct installer;

struct installer *install_new(uint64_t now_ns);
void install_delete(struct installer *installer);

/* It holds one answer at a time, from its outcome on. */
bool install_has_answer(const struct repl *repl);
int install_keep_answer(struct repl *repl, const struct decoder *in);
void install_drop_answer(struct repl *repl);

/* What one commit has taken from an answer. */
struct installed {
    bool has_entries;
    bool has_part;
    bool fast_forwards;
};

/* Makes the answer's next commit. After -E_WAIT it has parked itself, and after any other error the
 * answer is of no use. */
int install_next(struct repl *repl, struct installed *installed);
/* Makes a commit that is no entry, which leaves the store at `applied`, committed. Errors are as
 * for member_commit. */
int install_commit(struct repl *repl, struct applied_state *applied, struct repl_commit commit);

/* Whether a key of the range is yet to be fetched, and the first such. */
bool install_first_missing(const struct repl *repl, struct key_range range, struct key *missing);
/* When it last made a commit. */
uint64_t install_progress_ns(const struct repl *repl);

#endif
