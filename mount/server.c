/* Setting the server up and taking it down. */
#include "mount/server.h"

#include "base/monotonic.h"
#include "mount/channel.h"
#include "mount/ioctl/dispatch.h"
#include "mount/loop.h"
#include "mount/ops/ops.h"
#include "mount/process/limits.h"
#include "mount/process/mountpoint.h"
#include "mount/queue/queues.h"
#include "mount/upcall/durability.h"
#include "mount/upcall/moves.h"
#include "mount/upcall/protocol.h"
#include "mount/upcall/times.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/signalfd.h>
#include <unistd.h>

/* Reads that wait for locks count among these, and plain reads must not queue behind them. */
enum {
    BACKGROUND_REQUESTS_MAX = UINT16_MAX
};

static bool is_in_use(void *context, uint64_t ino)
{
    struct nodes *nodes = &((struct server *)context)->cache.nodes;
    nodes_mark(nodes, ino, NODE_IS_ORPHAN, 0);
    return nodes_knows(nodes, ino);
}

static int make_parts(struct server *server)
{
    struct cache *cache = &server->cache;
    requests_init(&server->requests, &server->fs);
    cache->fs = &server->fs;
    cache->announces = server->options.inotify;
    mapped_init(&cache->mapped);
    server->views = (struct views){.cache = cache, .user_txns_max = server->options.user_txns_max};
    server->holds = (struct holds){.cache = cache, .watchdog = &server->watchdog};
    server->queues = queues_new(server);
    server->restarts = restarts_new();
    server->times = times_new();
    server->durability = durability_new();
    const int rc = nodes_init(&cache->nodes, &server->fs);
    return server->queues && server->restarts && server->times && server->durability ? rc : -ENOMEM;
}

int server_open(struct dev *dev, const struct server_options *options, struct server **out,
                struct error *error)
{
    struct engine_start start = {.now_ns = monotonic_ns()};
    if (getrandom(&start.nonce, sizeof(start.nonce), 0) < 0)
        return error_system(error, -errno, "cannot get random numbers");
    struct server *server = calloc(1, sizeof(*server));
    if (!server)
        return error_system(error, -ENOMEM, "cannot open the store");
    server->options = *options;
    server->uid = geteuid();
    server->signal_fd = -1;
    heap_init(&server->heap, options->settings.memory_bytes);
    int rc = fs_open(&server->fs, dev, &options->settings, &start, error);
    if (rc < 0) {
        free(server);
        return rc;
    }
    if (options->settings.read_only && ckpt_was_partial(&server->fs.engine.ckpt))
        volume_report(&server->fs.engine.volume,
                      "this is a partial copy of its cluster's store, so files may be missing or "
                      "mix different commits; use another member, or mount it without ro");
    server->first_new_ino = server->fs.engine.next_id;
    reaper_ask_before_deleting(&server->fs.reaper, is_in_use, server);
    rc = make_parts(server);
    if (rc < 0)
        error_system(error, rc, "cannot open the store");
    else if (engine_is_replica(&server->fs.engine))
        rc = cluster_open(server, &server->cluster, error);
    if (rc < 0)
        server_close(server);
    else
        *out = server;
    return rc;
}

static void on_init(void *context, struct fuse_conn_info *connection)
{
    struct server *server = context;
    const uint32_t needed = FUSE_CAP_NO_OPEN_SUPPORT | FUSE_CAP_IOCTL_DIR;
    /* Left out: the write-back cache, which would hide plain writes from transactions; automatic
     * invalidation, since we tell the kernel; file locks, which it then keeps itself; and
     * asynchronous direct I/O, which sends an append's pieces at once and leaves old pages. */
    const uint32_t wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_IOCTL_DIR | FUSE_CAP_READDIRPLUS |
                            FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_PARALLEL_DIROPS |
                            FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                            FUSE_CAP_EXPORT_SUPPORT;
    connection->want = connection->capable & wanted;
    if (options_atime(&server->options) != ATIME_NEVER) /* following a link is an access */
        connection->want &= ~(uint32_t)FUSE_CAP_CACHE_SYMLINKS;
    connection->max_background = BACKGROUND_REQUESTS_MAX;
    connection->max_write = CHANNEL_WRITE_BYTES_MAX;
    connection->time_gran = 1;
    server->checks_chattr = connection->proto_minor >= PROTOCOL_MINOR_CHECKS_CHATTR;
    server->greeted = (connection->capable & needed) == needed;
    if (!server->greeted)
        fuse_session_exit(server->session);
}

static int take_signals(struct server *server)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    (void)signal(SIGPIPE, SIG_IGN);
    server->signal_fd = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
    return server->signal_fd < 0 ? -errno : -pthread_sigmask(SIG_BLOCK, &signals, NULL);
}

static int start_session(struct server *server, const char *fuse_options)
{
    struct fuse_lowlevel_ops ops = {.init = on_init};
    ops_add_names(&ops);
    ops_add_attributes(&ops);
    ops_add_data(&ops);
    if (options_atime(&server->options) != ATIME_NEVER)
        ops_add_open(&ops);
    ops_add_allocate(&ops);
    ops_add_copy(&ops);
    ops_add_xattrs(&ops);
    ops_add_sync(&ops);
    ops_add_listings(&ops);
    ops_add_ioctl(&ops);
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    if (fuse_opt_add_arg(&arguments, "mount.lapsefs") == 0 &&
        fuse_opt_add_arg(&arguments, "-o") == 0 && fuse_opt_add_arg(&arguments, fuse_options) == 0)
        server->session = fuse_session_new(&arguments, &ops, sizeof(ops), server);
    fuse_opt_free_args(&arguments);
    return server->session ? 0 : -EINVAL;
}

int server_mount(struct server *server, const char *dir, const char *fuse_options,
                 struct error *error)
{
    int rc = take_signals(server);
    if (rc < 0)
        return error_system(error, rc, "cannot take over signals");
    if (start_session(server, fuse_options) < 0 || fuse_session_mount(server->session, dir) != 0)
        return error_set(error, -EPERM, "cannot mount it on %s", dir);
    server->mounted = true;
    own_mount_init(&server->cache.own_mount, dir);
    mounts_open(&server->mounts, server->cache.own_mount.device);

    (void)channel_take_over(server);
    const int fd = fuse_session_fd(server->session);
    rc = watchdog_start(&server->watchdog, fd);
    if (rc < 0)
        volume_report(&server->fs.engine.volume,
                      "no watchdog (%s): if the daemon is killed, its mount may need umount -f",
                      strerror(-rc));
    rc = fcntl(fd, F_SETFL, O_NONBLOCK) < 0
             ? -errno
             : notifier_open(server->session, &server->watchdog, &server->cache.own_mount,
                             &server->cache.notifier);
    return rc < 0 ? error_system(error, rc, "cannot serve %s", dir) : 0;
}

static int attempt_restore(void *context)
{
    struct server *server = context;
    heap_follow(&server->heap, monotonic_ns());
    return ckpt_is_restoring(&server->fs.engine.ckpt) ? -E_WAIT : 0;
}

/* libfuse detaches whatever is on the mount point, unless its descriptor polls as disconnected, as
 * a pipe without a reader does. */
static void disconnect(struct fuse_session *session)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) < 0)
        return;
    (void)dup3(ends[1], fuse_session_fd(session), O_CLOEXEC);
    (void)close(ends[0]);
    (void)close(ends[1]);
}

/* The clones of the connection go first, or unmounting could wait for an answer from them. */
static void unmount(struct server *server)
{
    notifier_close(server->cache.notifier);
    server->cache.notifier = NULL;
    watchdog_stop(&server->watchdog);
    if (server->mounted &&
        mountpoint_is_taken(server->cache.own_mount.dir, server->options.device_name))
        disconnect(server->session);
    if (server->mounted)
        fuse_session_unmount(server->session);
    server->mounted = false;
}

int server_run(struct server *server, void (*ready)(void *context), void *context,
               struct error *error)
{
    struct fs *fs = &server->fs;
    if (server->options.settings.recovery == RECOVERY_EAGER)
        (void)fs_wait(fs, attempt_restore, server);
    const int served = server_loop(server, ready, context);

    /* Durable before the mount is gone. The checkpoint only makes the next mount quicker. */
    if (server->cluster)
        server->cluster->leave(server->cluster);
    int rc = fs_wait_flush(fs);
    unmount(server);
    nodes_clear(&server->cache.nodes);
    if (rc == 0 && volume_writable(&fs->engine.volume) &&
        engine_final_seq(&fs->engine) >= engine_latest_seq(&fs->engine))
        rc = fs_wait_checkpoint(fs);
    if (engine_is_shut_down(&fs->engine))
        return 0;
    if (engine_failure(&fs->engine))
        return error_set(error, -EIO, "%s", engine_failure_reason(&fs->engine));
    if (rc < 0 || served < 0)
        return error_system(error, rc < 0 ? rc : served, "cannot %s",
                            rc < 0 ? "write the last checkpoint" : "wait for and read requests");
    return server->greeted
               ? 0
               : error_set(error, -EPROTO, "the kernel's FUSE did not start, or is too old");
}

void server_close(struct server *server)
{
    server->stopping = server->cache.stopping = true;
    unmount(server);
    if (server->session)
        fuse_session_destroy(server->session);
    if (server->signal_fd >= 0)
        (void)close(server->signal_fd);
    queues_free(server->queues);
    mounts_close(&server->mounts);
    views_destroy(&server->views);
    nodes_clear(&server->cache.nodes);
    inval_destroy(&server->cache.invals);
    inval_destroy(&server->cache.reclaim);
    places_free(&server->cache.places);
    times_free(server->times);
    free(server->restarts);
    mapped_release(&server->cache.mapped, UINT64_MAX);
    if (server->cluster)
        server->cluster->close(server->cluster);
    durability_free(server->durability);
    fs_close(&server->fs);
    heap_finish(&server->heap);
    free(server);
}
