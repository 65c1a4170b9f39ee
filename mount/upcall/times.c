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
    uint64_t lone_view; /* the id of the only outermost one that can meet rule 2, or 0 */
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

static bool is_in_lone_family(const struct server *server, struct view *view)
{
    return view && view_outermost(view)->tree.id == server->times->lone_view;
}

static uint64_t requests_elsewhere(struct view *view)
{
    return view_outermost(view)->times.requests - view->times.requests;
}

static bool is_lone(const struct server *server, struct view *view)
{
    return is_in_lone_family(server, view) && view->times.has_stamped &&
           view->times.elsewhere == requests_elsewhere(view);
}

/* The kernel would serve these files from its caches. Without their attributes it has to ask before
 * it lets anyone open or stat one. */
static void watch_changed_files(struct server *server, const struct view *view,
                                const struct numbers *inos)
{
    struct cache *cache = &server->cache;
    struct inval_queue *invals = view_invals_outside(cache, view);
    for (size_t i = 0; i < inos->count; i++) {
        const struct target target = {.tree = invals->tree, .ino = inos->items[i]};
        const struct inode_notice notice = {.node = nodes_find(&cache->nodes, &target),
                                            .offset = -1};
        if (notice.node != 0 && (nodes_flags(&cache->nodes, notice.node) & NODE_HAS_ATTRS) &&
            inval_drop_inode(cache, invals, notice) < 0)
            server->times->lone_view = 0;
    }
    inval_flush(cache, invals);
}

/* The review of a run's changes comes from outside its view, but is no other program's. */
static struct view *view_meant(const struct server *server, struct view *view)
{
    struct view *reviewed =
        view && view->reviewed_id ? view_find(&server->views, view->reviewed_id) : NULL;
    return reviewed ? reviewed : view;
}

static void count_request(const struct upcall *upcall, struct view *view)
{
    struct server *server = upcall->server;
    const bool is_own =
        view && is_in_lone_family(server, view) && !view->parent && LIST_EMPTY(&view->children);
    if (is_own || upcall->target.kind == NODE_HIDDEN || upcall->target.kind == NODE_USER ||
        caller_is_daemon(upcall->request.who.pid))
        return;
    if (!is_in_lone_family(server, view))
        server->times->lone_view = 0;
    for (; view; view = view->parent)
        view->times.requests++;
}

/* A child's stamp counts as its ancestors' too, since they will get it. */
static void note_stamps(struct server *server, struct view *view)
{
    for (struct view *level = view; level && !level->times.has_stamped; level = level->parent) {
        level->times.has_stamped = true;
        level->times.elsewhere = requests_elsewhere(level);
        if (!level->parent)
            server->times->lone_view = level->tree.id;
    }
    struct numbers *changed = &view->stamps.newly_changed;
    for (struct view *level = view; level && changed->count > 0; level = level->parent) {
        if (is_lone(server, level))
            watch_changed_files(server, level, changed);
    }
    changed->count = 0;
}

void times_note_attempt(struct upcall *upcall)
{
    struct server *server = upcall->server;
    struct times *times = server->times;
    struct view *view = upcall->held ? upcall->held : upcall_view(upcall);
    if (upcall->is_commit) {
        times->ticket = upcall->tree_ticket;
        times->ticket_deadline_ns = engine_now_ns(&server->fs.engine) + LISTING_DELAY_MAX_NS;
    }
    if (times->lone_view != 0)
        count_request(upcall, view_meant(server, view));
    if (view && view->open && stamps_latest(&view->stamps) != 0)
        note_stamps(server, view);
}

/* Directories do not count, since the kernel asks for theirs to walk a path. A write makes it ask
 * at the next stat; after `touch` it would answer that itself. */
bool times_note_attributes(const struct upcall *upcall)
{
    const struct inode *inode = &upcall->request.answer.inode;
    struct view *view = upcall_view(upcall);
    if (!is_in_lone_family(upcall->server, view) || S_ISDIR(inode->mode))
        return true;
    while (view && (view->times.looked_ns != 0 || !stamps_include(&view->stamps, inode->mtime)))
        view = view->parent;
    if (view && upcall->request.op.code == FS_GET_ATTRIBUTES && !upcall_is_refresh(upcall->req))
        view->times.looked_ns = stamps_latest(&view->stamps);
    return !view || !(upcall->request.op.flags & FS_SET_MTIME_NOW);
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

static bool has_recorded_a_time(const struct view *view)
{
    return view->times.looked_ns != 0 && view->times.looked_ns != stamps_latest(&view->stamps);
}

static struct stamps_move plan_move(const struct server *server, struct view *view)
{
    return (struct stamps_move){
        .stamps = &view->stamps,
        .first_ns = realtime_ns(),
        .keeps_mtimes = is_lone(server, view) && has_recorded_a_time(view),
    };
}

int times_commit(struct upcall *upcall, struct txn *txn, struct fs_observer *observer)
{
    struct server *server = upcall->server;
    if (txn_is(txn, TXN_INSTANT))
        return fs_commit(&server->fs, txn, &upcall->request.retry, observer);

    struct stamps_move move = plan_move(server, upcall->held);
    const int rc = fs_commit_at(&server->fs, txn, &upcall->request.retry, observer, &move);
    if (rc == 0 && txn_outcome(txn).changes > 0) {
        await_clock(&move);
        advance_kernel_clock(server->times, move.last_ns);
    }
    return rc;
}

int times_commit_into(struct upcall *upcall, const struct fs_parent *parent)
{
    struct view *view = upcall->held;
    struct stamps_move move = plan_move(upcall->server, view);
    const int rc = fs_commit_into(parent, view->txn, &upcall->request.retry, &move);
    if (rc == 0)
        await_clock(&move);
    if (rc == 0 && move.keeps_mtimes && view->parent->times.looked_ns == 0)
        view->parent->times.looked_ns = view->times.looked_ns;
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
        engine_now_ns(engine) >= *deadline_ns || caller_is_daemon(upcall->request.who.pid))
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
