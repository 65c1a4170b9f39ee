/* Asking the others for the gaps, and for the entries that are made meanwhile. */
#ifndef REPL_CATCHUP_FETCH_H
#define REPL_CATCHUP_FETCH_H

#include "repl/transport/message.h"

struct repl;
struct fetcher;

/* `seed` is random, so that no answer to an earlier mount is taken for one to this. */
struct fetcher *fetch_new(uint64_t seed);
/* What an answer must carry to be taken. Until the log changes, one is good however late. */
uint64_t fetch_serial(const struct repl *repl);
/* A reader waits for this key, so it is asked for ahead of its turn. */
void fetch_demand(struct repl *repl, struct key key);
void fetch_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
/* Its answer had to be dropped, through no fault of the source. */
void fetch_ask_again(struct repl *repl);
void fetch_lost(struct repl *repl, const char *address);
/* For a member that is not complete, and whose log is idle. Returns when it is next due. */
uint64_t fetch_step(struct repl *repl);
/* In all the answers that it has had. */
uint64_t fetch_received_bytes(const struct repl *repl);

#endif
