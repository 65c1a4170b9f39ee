#include "mount/upcall/moves.h"

#include "fs/changes.h"
#include "mount/cache/relink.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

enum {
    RESTARTS_MAX = 64
};

/* In a lookup's `phase`. */
enum {
    ANSWER_IS_TRUE,
    ANSWER_IS_OLD
};

#define LOOK_AGAIN_NS (50 * NS_PER_US)
#define WAIT_AT_MOST_NS (5 * NS_PER_S) /* a program can hold up the notifier */

/* For how long commits wait for a call that was started again, and may have ended unseen. */
#define CHANGE_NS (500 * NS_PER_MS)
#define RESTART_NS (100 * NS_PER_MS)
#define FINISH_NS (5 * NS_PER_MS) /* once its lookup has been answered */

struct restart {
    pid_t pid;
    uint32_t uid;
    uint64_t dir;
    char name[DIR_NAME_BYTES_MAX + 1];
    uint64_t ticket;
    uint64_t until_ns; /* 0: it is over */
    bool is_lookup;
    bool dir_is_gone;
    bool has_waited;
};

struct restarts {
    struct restart calls[RESTARTS_MAX];
    uint32_t next;
    uint64_t until_ns; /* no earlier than the latest of theirs */
};

struct restarts *restarts_new(void)
{
    return calloc(1, sizeof(struct restarts));
}

static uint64_t now_ns(const struct server *server)
{
    return cache_now_ns(&server->cache);
}

/* The first that is under way from *index on, or NULL. */
static struct restart *next_restart(const struct server *server, uint32_t *index)
{
    while (now_ns(server) < server->restarts->until_ns && *index < RESTARTS_MAX) {
        struct restart *restart = &server->restarts->calls[(*index)++];
        if (now_ns(server) < restart->until_ns)
            return restart;
    }
    return NULL;
}

static struct restart *restart_of(const struct upcall *upcall)
{
    uint32_t index = 0;
    for (struct restart *restart; (restart = next_restart(upcall->server, &index));) {
        if (restart->pid == upcall->request.who.pid && restart->uid == upcall->request.who.uid)
            return restart;
    }
    return NULL;
}

static void prolong(const struct server *server, struct restart *restart, uint64_t span_ns)
{
    restart->until_ns = now_ns(server) + span_ns;
    server->restarts->until_ns = max_u64(server->restarts->until_ns, restart->until_ns);
}

static struct restart *add_restart(const struct upcall *upcall, uint64_t span_ns)
{
    struct restarts *restarts = upcall->server->restarts;
    struct restart *restart = restart_of(upcall);
    if (!restart)
        restart = &restarts->calls[restarts->next++ % RESTARTS_MAX];
    *restart = (struct restart){.pid = upcall->request.who.pid, .uid = upcall->request.who.uid};
    prolong(upcall->server, restart, span_ns);
    return restart;
}

void moves_note_restart(const struct upcall *upcall)
{
    add_restart(upcall, RESTART_NS)->has_waited = true;
}

bool moves_is_restarted(const struct upcall *upcall)
{
    const struct restart *restart = restart_of(upcall);
    return restart && restart->has_waited;
}

bool moves_are_pending(const struct server *server)
{
    const struct inval_queue *invals = &server->cache.invals;
    return (invals->running && invals->running->relinks.size > 0) ||
           (invals->next && invals->next->relinks.size > 0);
}

/* As relink_directory_at, of the oldest job that says anything. */
static int directory_at(const struct server *server, struct place place, uint64_t *ino)
{
    const int rc = relink_directory_at(server->cache.invals.running, place, ino);
    return rc < 0 || *ino != 0 ? rc : relink_directory_at(server->cache.invals.next, place, ino);
}

static bool is_vacated_by(const struct job *job, struct place place)
{
    uint64_t ino;
    return relink_directory_at(job, place, &ino) < 0 || ino != 0;
}

static bool is_vacated(const struct server *server, struct place place)
{
    return is_vacated_by(server->cache.invals.running, place) ||
           is_vacated_by(server->cache.invals.next, place);
}

static struct relink *relink_of(const struct inval_queue *invals, uint64_t ino)
{
    struct relink *relink = relink_find(invals->running, ino);
    return relink ? relink : relink_find(invals->next, ino);
}

static int start_again(struct upcall *upcall, struct place from)
{
    struct server *server = upcall->server;
    struct inval_queue *invals = &server->cache.invals;
    if (upcall->apart_ticket == 0) {
        struct restart *restart = add_restart(upcall, WAIT_AT_MOST_NS);
        restart->dir = from.dir;
        restart->ticket = inval_ticket(invals);
        restart->is_lookup = upcall->request.op.code == FS_LOOKUP || upcall->target.twin;
        memcpy(restart->name, from.name.bytes, min_u64(from.name.length, DIR_NAME_BYTES_MAX));
        const struct inode_notice notice = {.node = from.dir, .offset = -1};
        (void)inval_send_apart(&server->cache, invals, &notice, &upcall->apart_ticket);
    }
    return inval_apart_job(invals, upcall->apart_ticket) ? upcall_await_invals(upcall, invals)
                                                         : -E_LOOK_UP_AGAIN;
}

int moves_refuse_twin(struct upcall *upcall)
{
    const struct relink *relink =
        upcall_view(upcall) ? NULL : relink_of(upcall_invals(upcall), upcall->target.ino);
    return relink
               ? start_again(upcall, (struct place){relink->step.ino, name_of(relink->step.path)})
               : 0;
}

/* The name is that of the answer's inode. Finding a directory there makes the kernel move it, or
 * fail with ESTALE if a lock for that is busy. */
static int show_new_name(struct upcall *upcall, struct place place, const struct job *next)
{
    const struct inval_queue *invals = &upcall->server->cache.invals;
    struct inode *inode = &upcall->request.answer.inode;
    if (!S_ISDIR(inode->mode))
        return 0;
    const struct relink *own = relink_under_way(invals->running, upcall->request.who.pid);
    if (own) /* as an error, so that the kernel keeps nothing of it */
        return own->ino == inode->ino && atomic_load(&own->stage) == RELINK_ENTERING ? -ENOENT : 0;
    const struct relink *relink = relink_to(next, inode->ino, place);
    if (!relink)
        relink = relink_to(invals->running, inode->ino, place);
    if (!relink || atomic_load(&relink->is_shown))
        return 0;
    const bool is_parked = atomic_load(&relink->stage) >= RELINK_PARKED;
    if (moves_is_restarted(upcall)) { /* and so cannot wait, as on a replica it may have to */
        if (!is_parked && relink->was_absent)
            *inode = (struct inode){0};
        return 0;
    }
    const pid_t pid = upcall->request.who.pid;
    const bool is_refused = (!is_parked || relink->renames || relink->is_dropped) &&
                            caller_is_renaming(pid) == CALLER_NO &&
                            caller_is_naming(pid) == CALLER_NO;
    return is_refused ? start_again(upcall, place) : 0; /* the others get a twin */
}

int moves_look_up(struct upcall *upcall, const struct fs_call *call)
{
    struct server *server = upcall->server;
    const struct place place = {upcall->target.ino, name_of(upcall->request.op.name)};
    if (upcall->apart_ticket != 0)
        return start_again(upcall, place);
    uint64_t ino;
    if (directory_at(server, place, &ino) < 0 &&
        now_ns(server) < upcall->request.arrived_ns + WAIT_AT_MOST_NS)
        return wait_until(upcall_waits(upcall), now_ns(server) + LOOK_AGAIN_NS);
    int rc = ino != 0 ? inode_load(call, ino, &upcall->request.answer.inode) : -E_NO_INODE;
    /* On a replica the next job may take away a name that this one has yet to give. */
    const struct relink *relink = relink_to(server->cache.invals.running, ino, place);
    const bool is_new = rc == 0 && relink && !is_vacated_by(server->cache.invals.running, place);
    upcall->phase = rc == 0 && !is_new ? ANSWER_IS_OLD : ANSWER_IS_TRUE;
    if (rc != -E_NO_INODE)
        return is_new ? show_new_name(upcall, place, NULL) : rc;
    rc = fs_perform(call, &upcall->request.op, &upcall->request.answer);
    if (rc == -ENOENT)
        return 0;
    return rc < 0 ? rc : show_new_name(upcall, place, server->cache.invals.next);
}

bool moves_have_shown(const struct upcall *upcall, uint64_t ino)
{
    const struct relink *relink = relink_of(upcall_invals(upcall), ino);
    return upcall->phase == ANSWER_IS_OLD || (relink && atomic_load(&relink->is_shown)) ||
           caller_is_daemon(upcall->request.who.pid);
}

void moves_note_shown(const struct upcall *upcall, uint64_t ino)
{
    struct relink *relink = relink_of(upcall_invals(upcall), ino);
    if (relink && upcall->phase == ANSWER_IS_TRUE)
        atomic_store(&relink->is_shown, true);
}

static bool is_pending(const struct server *server, struct place place)
{
    return job_has_name(server->cache.invals.running, place.dir, place.name) ||
           job_has_name(server->cache.invals.next, place.dir, place.name);
}

/* Returns 1 if either name is a directory's. */
static int names_directory(const struct fs_call *call, struct place from, struct place to)
{
    struct dir_entry entries[2];
    int rc = dir_find(call, from.dir, from.name, &entries[0]);
    if (rc == 0)
        rc = dir_find(call, to.dir, to.name, &entries[1]);
    return rc < 0 ? rc : S_ISDIR(entries[0].type) || S_ISDIR(entries[1].type);
}

/* Returns 1 if a directory is to go into one that a commit has removed. */
static int leads_nowhere(const struct fs_call *call, struct place from, struct place to)
{
    struct inode dir;
    struct dir_entry entry;
    int rc = from.dir == to.dir ? 1 : inode_load(call, to.dir, &dir);
    if (rc != 0 || dir.links > 0)
        return rc < 0 ? rc : 0;
    rc = dir_find(call, from.dir, from.name, &entry);
    return rc < 0 ? rc : S_ISDIR(entry.type);
}

/* The kernel does not know that directory to be gone, so ENOENT has to come before the rename: as
 * the answer when the new start asks for its attributes. */
static int fail_on_restart(struct upcall *upcall, struct place to)
{
    const int rc = start_again(upcall, to);
    struct restart *restart = restart_of(upcall);
    if (restart)
        restart->dir_is_gone = true;
    return rc;
}

/* A directory that is renamed to a name of the queue's would be dropped with that name. */
int moves_admit_change(struct upcall *upcall, const struct fs_call *call, struct place from,
                       struct place to)
{
    const struct server *server = upcall->server;
    if (upcall_view(upcall))
        return 0;
    if (upcall->apart_ticket != 0 || is_vacated(server, from) || is_vacated(server, to))
        return start_again(upcall, from);
    int rc = leads_nowhere(call, from, to);
    if (rc != 0)
        return rc < 0 ? rc : fail_on_restart(upcall, to);
    if (moves_is_restarted(upcall) || (!is_pending(server, from) && !is_pending(server, to)))
        return 0;
    rc = names_directory(call, from, to);
    return rc > 0 ? start_again(upcall, from) : rc;
}

static bool changes_names(const struct upcall *upcall)
{
    return upcall->request.op.code == FS_RENAME || upcall->request.op.code == FS_REMOVE;
}

static bool repeats_lookup(const struct upcall *upcall, const struct restart *restart)
{
    return upcall->request.op.code == FS_LOOKUP && upcall->node == restart->dir &&
           strcmp(upcall->request.op.name, restart->name) == 0;
}

/* Callers that the daemon cannot see share one record, and another of them may hold a lock. */
static bool may_hold_up_job(const struct upcall *upcall)
{
    const struct job *job = upcall->server->cache.invals.running;
    return upcall->request.who.pid == 0 && job &&
           now_ns(upcall->server) >= upcall->request.arrived_ns + FINISH_NS && job_is_blocked(job);
}

int moves_await_restart(const struct upcall *upcall)
{
    struct server *server = upcall->server;
    const enum fs_opcode code = upcall->request.op.code;
    struct restart *restart = restart_of(upcall);
    if (restart && restart->dir_is_gone) {
        if (code != FS_GET_ATTRIBUTES || upcall->node != restart->dir)
            return 0;
        restart->until_ns = 0;
        return -ENOENT;
    }
    if (!restart || restart->has_waited || (code != FS_LOOKUP && code != FS_GET_ATTRIBUTES) ||
        repeats_lookup(upcall, restart))
        return 0;
    if (!inval_has_sent(&server->cache.invals, restart->ticket)) {
        if (may_hold_up_job(upcall))
            return 0;
        (void)wait_until(upcall_waits(upcall), now_ns(server) + FINISH_NS);
        return upcall_await_invals(upcall, &server->cache.invals);
    }
    restart->has_waited = true;
    prolong(server, restart, restart->is_lookup ? RESTART_NS : CHANGE_NS);
    return 0;
}

void moves_note_attempt(const struct upcall *upcall, int result)
{
    struct restart *restart = restart_of(upcall);
    if (upcall->request.op.code == FS_RENAME && upcall->node != upcall->other_node &&
        !caller_is_daemon(upcall->request.who.pid))
        upcall->server->cache.crossed_ns = now_ns(upcall->server);
    if (restart && result == -EINTR)
        restart->until_ns = 0;
    if (!restart || !restart->has_waited || result == -E_WAIT)
        return;
    const bool is_repeat = repeats_lookup(upcall, restart);
    if (changes_names(upcall) || (is_repeat && upcall->request.answer.inode.ino == 0))
        restart->until_ns = 0;
    else if (is_repeat && restart->is_lookup)
        restart->until_ns = min_u64(restart->until_ns, now_ns(upcall->server) + FINISH_NS);
    else
        return;
    waits_wake(upcall_waits(upcall), WAIT_KERNEL, wait_subject(&upcall->server->cache.invals));
}

bool moves_expect_restart(const struct server *server, uint64_t node)
{
    uint32_t index = 0;
    for (const struct restart *restart; (restart = next_restart(server, &index));) {
        if (restart->dir == node && !restart->has_waited)
            return true;
    }
    return false;
}

struct survey {
    const struct server *server;
    struct txn *txn;
    struct idmap *moved;
    bool unseats; /* a directory that the kernel knows */
    bool takes_pending_name;
};

static int survey_name(void *context, struct place place, uint64_t before, uint64_t after)
{
    struct survey *survey = context;
    survey->unseats |= nodes_knows_directory(&survey->server->cache.nodes, before);
    if (!nodes_knows_directory(&survey->server->cache.nodes, after))
        return 0;
    survey->takes_pending_name |= is_pending(survey->server, place);
    return idmap_ensure(survey->moved, after) ? 0 : -ENOMEM;
}

static int survey_key(void *context, struct key key)
{
    struct survey *survey = context;
    struct txn_change change = {.key = key};
    if (key_kind(key) != KEY_NAME)
        return 0;
    int rc = txn_get_committed(survey->txn, key, &change.before);
    if (rc == 0)
        rc = txn_peek(survey->txn, key, &change.after);
    struct fs_observer observer = {.name = survey_name, .context = survey};
    return rc < 0 ? rc : changes_observe(&observer, &change);
}

int moves_admit_commit(struct upcall *upcall, struct txn *txn, struct idmap *moved)
{
    struct server *server = upcall->server;
    struct survey survey = {server, txn, moved, .unseats = false};
    const int rc = txn_each_written(txn, KEY_RANGE_ALL, survey_key, &survey);
    if (rc < 0 || !survey.unseats)
        return rc;
    uint32_t index = 0;
    const struct restart *restart = next_restart(server, &index);
    if (restart)
        (void)wait_until(upcall_waits(upcall),
                         min_u64(restart->until_ns, now_ns(server) + RESTART_NS));
    return restart || moves_are_pending(server) || survey.takes_pending_name
               ? upcall_await_invals(upcall, &server->cache.invals)
               : 0;
}

/* Neither ENOENT nor EINTR may be the answer. */
int moves_own_rename(struct upcall *upcall, const struct fs_call *call)
{
    struct relink *relink =
        relink_under_way(upcall->server->cache.invals.running, upcall->request.who.pid);
    if (relink && atomic_load(&relink->stage) == RELINK_LEAVING) {
        atomic_store(&relink->stage, RELINK_PARKING);
        upcall->server->cache.crossed_ns = now_ns(upcall->server);
        return 0;
    }
    struct dir_entry entry;
    const int rc =
        dir_find(call, upcall->other_node, name_of(upcall->request.op.other_name), &entry);
    if (rc == -E_WAIT)
        return rc;
    if (rc < 0 || !relink || entry.ino != relink->ino)
        return -EAGAIN;
    atomic_store(&relink->is_shown, true);
    return 0;
}
