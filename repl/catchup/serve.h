/* Answering a member that fetches.
 *
 * A part is copied from the latest state, and sent once the last change to it has been committed,
 * together with the entries that lead up to it. So the asker gets a part that fits the rest of what
 * it has, and this member holds no snapshot and no state from one request to the next.
 */
#ifndef REPL_CATCHUP_SERVE_H
#define REPL_CATCHUP_SERVE_H

#include "ckpt/ckpt.h"
#include "repl/transport/message.h"

struct repl;
struct fetch_server;

struct fetch_server *serve_new(struct ckpt *ckpt);
void serve_delete(struct fetch_server *server);
void serve_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
void serve_step(struct repl *repl);
/* Whether some member waits for an answer. */
bool serve_is_busy(const struct repl *repl);
void serve_check(const struct repl *repl);
/* In all the answers that it has given. */
uint64_t serve_sent_bytes(const struct repl *repl);

#endif
