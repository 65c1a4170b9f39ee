#include "mount/upcall/times.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* An invalidation can be held up by a program, and listings must not be held up for ever by it. */
#define LISTING_DELAY_MAX_NS (5 * NS_PER_S)

enum {
    CLOCK_FILE_TRIES = 3 /* one to be asked for, one that a new tick may spoil, and one more */
};

struct times {
    uint64_t lone_view; /* the id of the only one that can meet rule 2, or 0 */
    uint64_t looked_ns; /* that view's latest stamp when it first asked for one, or 0 */
    uint64_t ticket;    /* of the last commit's invalidations */
    uint64_t ticket_deadline_ns;
    bool has_clock_file;
    int clock_fd;
};

struct times *times_new(void)
{
    return calloc(1, sizeof(struct times));
}

static uint64_t ns_of(struct timespec time)
{
    return (uint64_t)time.tv_sec * NS_PER_S + (uint64_t)time.tv_nsec;
}

static uint64_t realtime_ns(void)
{
    struct timespec now;
    (void)clock_gettime(CLOCK_REALTIME, &now);
    return ns_of(now);
}

static bool is_lone(const struct server *server, const struct view *view)
{
    return view && view->tree.id == server->times->lone_view;
}

/* The kernel would serve these files from its caches. Without their attributes it has to ask before
 * it lets anyone open or stat one. */
static void watch_changed_files(struct server *server, const struct numbers *inos)
{
    for (size_t i = 0; i < inos->count; i++) {
        const struct inode_notice notice = {.node = inos->items[i], .offset = -1};
        if ((nodes_flags(&server->cache.nodes, notice.node) & NODE_HAS_ATTRS) &&
            inval_drop_inode(&server->cache, &server->cache.invals, notice) < 0)
            server->times->lone_view = 0;
    }
    inval_flush(&server->cache, &server->cache.invals);
}

/* The review of a run's changes comes from outside its view, but is no other program's. */
static bool is_reviewing(const struct upcall *upcall, const struct view *view)
{
    return view && view->reviewed_id == upcall->server->times->lone_view;
}

void times_note_attempt(struct upcall *upcall)
{
    struct server *server = upcall->server;
    struct times *times = server->times;
    struct view *view = upcall->held ? upcall->held : upcall_view(upcall);
    if (upcall->is_commit) {
        times->ticket = upcall->tree_ticket;
        times->ticket_deadline_ns = server->fs.engine.volume.now_ns + LISTING_DELAY_MAX_NS;
    }
    if (times->lone_view != 0 && !is_lone(server, view) && !is_reviewing(upcall, view) &&
        upcall->target.kind != NODE_HIDDEN && upcall->target.kind != NODE_USER &&
        !caller_is_daemon(upcall->request.who.pid))
        times->lone_view = 0;
    if (!view || !view->open || stamps_latest(&view->stamps) == 0)
        return;
    if (!view->has_stamped) {
        view->has_stamped = true;
        times->lone_view = view->tree.id;
        times->looked_ns = 0;
    }
    if (is_lone(server, view) && view->stamps.newly_changed.count > 0)
        watch_changed_files(server, &view->stamps.newly_changed);
    view->stamps.newly_changed.count = 0;
}

/* Directories do not count, since the kernel asks for theirs to walk a path. A write makes it ask
 * at the next stat; after `touch` it would answer that itself. */
bool times_note_attributes(const struct upcall *upcall)
{
    struct times *times = upcall->server->times;
    const struct view *view = upcall_view(upcall);
    if (!is_lone(upcall->server, view) || times->looked_ns != 0 ||
        S_ISDIR(upcall->request.answer.inode.mode) ||
        !stamps_include(&view->stamps, upcall->request.answer.inode.mtime))
        return true;
    if (upcall->request.op.code == FS_GET_ATTRIBUTES && !upcall_is_refresh(upcall->req))
        times->looked_ns = stamps_latest(&view->stamps);
    return !(upcall->request.op.flags & FS_SET_MTIME_NOW);
}

/* Other file systems stamp by a clock that lags by up to a tick, so a file made there just after
 * the commit would seem older than it. From Linux 6.13, changing a file whose times were just read
 * gives it the exact time, and no file gets an earlier one after that. */
static void advance_kernel_clock(struct times *times, uint64_t ns)
{
    if (!times->has_clock_file)
        times->clock_fd = memfd_create("clock", MFD_CLOEXEC);
    times->has_clock_file = times->clock_fd >= 0;
    struct stat status;
    for (uint32_t i = 0; times->has_clock_file && i < CLOCK_FILE_TRIES; i++) {
        if (futimens(times->clock_fd, NULL) < 0 || fstat(times->clock_fd, &status) < 0 ||
            ns_of(status.st_ctim) >= ns)
            return;
    }
}

/* Committing an inode nearly always takes longer than the gap between two stamps. */
static void await_clock(const struct stamps_move *move)
{
    const uint64_t ns = excess_u64(move->last_ns, max_u64(realtime_ns(), move->first_ns));
    if (ns > 0)
        (void)nanosleep(&(struct timespec){(time_t)(ns / NS_PER_S), (long)(ns % NS_PER_S)}, NULL);
}

int times_commit(struct upcall *upcall, struct txn *txn, struct fs_observer *observer)
{
    struct server *server = upcall->server;
    struct times *times = server->times;
    if (txn_is(txn, TXN_INSTANT))
        return fs_commit(&server->fs, txn, &upcall->request.retry, observer);

    struct stamps_move move = {
        .stamps = &upcall->held->stamps,
        .first_ns = realtime_ns(),
        .keeps_mtimes = is_lone(server, upcall->held) && times->looked_ns != 0 &&
                        times->looked_ns != stamps_latest(&upcall->held->stamps),
    };
    const int rc = fs_commit_at(&server->fs, txn, &upcall->request.retry, observer, &move);
    if (rc == 0 && txn_outcome(txn).changes > 0) {
        await_clock(&move);
        advance_kernel_clock(times, move.last_ns);
    }
    return rc;
}

/* A backup that starts after a commit's time takes the commit as saved. So it must not be served
 * from caches that the commit is still dropping, and its first request is to open a directory. */
int times_admit_listing(struct upcall *upcall)
{
    struct server *server = upcall->server;
    struct engine *engine = &server->fs.engine;
    uint64_t *ticket = &upcall->cursor;
    uint64_t *deadline_ns = &upcall->deadline_ns;
    if (*ticket == 0) {
        *ticket = server->times->ticket;
        *deadline_ns = server->times->ticket_deadline_ns;
    }
    if (upcall_view(upcall) || inval_has_sent(&server->cache.invals, *ticket) ||
        engine->volume.now_ns >= *deadline_ns || caller_is_daemon(upcall->request.who.pid))
        return 0;
    (void)wait_until(upcall_waits(upcall), *deadline_ns);
    return upcall_await_invals(upcall, &server->cache.invals);
}

void times_free(struct times *times)
{
    if (times && times->has_clock_file)
        (void)close(times->clock_fd);
    free(times);
}
