#include "mount/upcall/durability.h"

#include "base/textfile.h"

#include <errno.h>
#include <stdlib.h>

enum {
    STATUS_BYTES = 1024 /* the thread group is in the first lines */
};

/* A thread, and the last of the commits that it has made in a row. */
struct writer {
    uint64_t seq;
    pid_t thread;
};

struct durability {
    uint64_t answered_seq; /* the last commit whose caller did not wait for it */
    struct buffer writers; /* those callers, in order, until their commits have been committed */
    bool lost;             /* such a commit was rolled back */
    struct idmap losers;   /* the ids of the processes that are yet to be told so */
};

struct durability *durability_new(void)
{
    return calloc(1, sizeof(struct durability));
}

void durability_free(struct durability *durability)
{
    if (!durability)
        return;
    buffer_free(&durability->writers);
    idmap_free(&durability->losers);
    free(durability);
}

/* One thread often writes and another syncs. Gives the thread's own id if it cannot be seen. */
static uint64_t process_of(pid_t thread)
{
    static const char key[] = "\nTgid:";
    char status[STATUS_BYTES];
    const int rc = textfile_read(status, sizeof(status), "/proc/%d/status", thread);
    const char *line = rc == 0 ? strstr(status, key) : NULL;
    return (uint64_t)(line ? strtol(line + strlen(key), NULL, 10) : thread);
}

static void forget_final(struct buffer *writers, uint64_t final_seq)
{
    const struct writer *first = BUFFER_ITEMS(writers, struct writer);
    size_t count = 0;
    while (count < BUFFER_COUNT(writers, struct writer) && first[count].seq <= final_seq)
        count++;
    if (count == 0)
        return;
    writers->size -= count * sizeof(*first);
    memmove(writers->bytes, first + count, writers->size);
}

/* A writer that is unknown, or that there is no memory for, is still told if it syncs first. */
static void record_answered(struct server *server, struct writer writer)
{
    struct buffer *writers = &server->durability->writers;
    server->durability->answered_seq = writer.seq;
    forget_final(writers, engine_final_seq(&server->fs.engine));
    const size_t count = BUFFER_COUNT(writers, struct writer);
    struct writer *last = count > 0 ? &BUFFER_ITEMS(writers, struct writer)[count - 1] : NULL;
    if (last && last->thread == writer.thread)
        *last = writer;
    else if (writer.thread > 0)
        (void)buffer_append(writers, &writer, sizeof(writer));
}

void durability_committed(const struct upcall *upcall, const struct txn *txn)
{
    const struct txn_outcome outcome = txn_outcome(txn);
    if (txn_is(txn, TXN_PLAIN | TXN_NOSYNC) &&
        (outcome.changes > 0 || !txn_is(txn, TXN_READ_ONLY | TXN_PLAIN)))
        record_answered(upcall->server,
                        (struct writer){outcome.needs_seq, upcall->request.who.pid});
}

static void record_losers(struct durability *durability, uint64_t seq)
{
    struct writer *writers = BUFFER_ITEMS(&durability->writers, struct writer);
    for (size_t i = 0; i < BUFFER_COUNT(&durability->writers, struct writer); i++) {
        if (writers[i].seq < seq)
            continue;
        (void)idmap_ensure(&durability->losers, process_of(writers[i].thread));
        writers[i].seq = seq - 1;
    }
    durability->answered_seq = seq - 1;
    durability->lost = true;
}

void durability_roll_back(struct server *server, uint64_t seq)
{
    if (server->durability->answered_seq >= seq)
        record_losers(server->durability, seq);
    requests_roll_back(&server->requests, seq);
}

/* Whether the caller's process has lost a change. It is told once. */
static bool take_loser(struct idmap *losers, pid_t thread)
{
    const uint64_t process = losers->count > 0 && thread > 0 ? process_of(thread) : 0;
    if (process == 0 || !idmap_find(losers, process))
        return false;
    idmap_remove(losers, process);
    return true;
}

int durability_sync(struct upcall *upcall, uint64_t seq)
{
    const struct engine *engine = &upcall->server->fs.engine;
    struct durability *durability = upcall->server->durability;
    const bool lost = take_loser(&durability->losers, upcall->request.who.pid) || durability->lost;
    durability->lost = durability->lost && engine_is_replica(engine);
    if (!lost)
        upcall->request.needs_seq = seq;
    return lost ? -EIO : 0;
}
