#include "mount/cache/notifier.h"

#include "mount/cache/announce.h"
#include "mount/cache/refresh.h"
#include "mount/cache/relink.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* A job for a transaction's view can wait as long as that transaction waits for a lock, so a job
 * that finds every thread busy gets a new one. A job that runs apart is awaited with the kernel's
 * locks held, so it goes first, and gets a thread where the others would wait for one. */
enum {
    QUEUED_THREADS_MAX = 64,
    THREADS_MAX = 1024,
    RETRY_PAUSE_US = 100,
};

TAILQ_HEAD(job_list, job);

struct notifier {
    struct fuse_session *session;
    const struct watchdog *watchdog;
    const struct own_mount *mount;
    int event_fd;
    uint32_t outstanding; /* the engine thread's own count */
    uint32_t thread_count;
    pthread_t threads[THREADS_MAX];

    pthread_mutex_t mutex;
    pthread_cond_t work;
    struct job_list waiting;
    struct job_list done;
    atomic_uint done_count;
    bool closing;
};

/* Page faults and splice never ask for the size, so invalidating it would not reach them. Storing a
 * byte beyond it does raise it. The page at the old end goes first, or its zeros would be read. */
static void raise_size(struct fuse_session *session, struct inode_notice *notice)
{
    struct fuse_bufvec last = FUSE_BUFVEC_INIT(1);
    last.buf[0].mem = &notice->last_byte;
    (void)fuse_lowlevel_notify_inval_inode(session, notice->node, notice->offset, notice->length);
    (void)fuse_lowlevel_notify_store(session, notice->node, (off_t)notice->size - 1, &last, 0);
}

/* A replay starts from the size that the one before it has left. */
static int earlier_replay_error(const struct job *job, const struct inode_notice *notice)
{
    const struct inode_notice *earlier = BUFFER_ITEMS(&job->inodes, struct inode_notice);
    for (; earlier < notice; earlier++) {
        if (earlier->replay_error != 0 && earlier->node == notice->node)
            return earlier->replay_error;
    }
    return 0;
}

static void replay(struct fuse_session *session, struct own_calls *calls, const struct job *job,
                   struct inode_notice *notice)
{
    const struct growth growth = {.from = notice->old_size,
                                  .to = notice->size,
                                  .tail = job->tails.bytes + notice->tail_at,
                                  .tail_bytes = refresh_tail_bytes(notice->old_size, notice->size),
                                  .last_byte = notice->last_byte};
    notice->replay_error = earlier_replay_error(job, notice);
    if (notice->replay_error == 0)
        notice->replay_error = refresh_growth(calls, notice->node, &growth);
    if (notice->replay_error != 0)
        (void)fuse_lowlevel_notify_inval_inode(session, notice->node, (off_t)notice->old_size, 0);
}

/* Returns whether the kernel has the node. */
static bool drop_pages(struct fuse_session *session, struct own_calls *calls,
                       struct inode_notice *notice)
{
    int64_t offset = notice->offset;
    int64_t length = notice->length;
    const uint64_t tail = notice->old_size - notice->old_size % (uint64_t)sysconf(_SC_PAGESIZE);
    const int evicted = notice->evicts ? refresh_evict(calls, notice->node, tail) : -ENOSYS;
    notice->unevicted = evicted == -EBUSY;
    if (evicted == 0) {
        length = (int64_t)tail - offset;
        offset = length > 0 ? offset : -1;
    }
    return fuse_lowlevel_notify_inval_inode(session, notice->node, offset, length) != -ENOENT;
}

/* A page that is read anew beyond a smaller size is zeros, so that size is put in place first. */
static void send_inode(struct fuse_session *session, struct own_calls *calls, const struct job *job,
                       struct inode_notice *notice)
{
    if (notice->appends) {
        (void)refresh_append(calls, notice->node, &job->tails);
        return;
    }
    if (notice->shrinks)
        notice->unrefreshed = refresh_attributes(calls, notice->node) < 0;
    if (notice->replays)
        replay(session, calls, job, notice);
    else if (notice->size > 0)
        raise_size(session, notice);
    notice->unknown = !drop_pages(session, calls, notice);
    if (notice->refresh && !notice->unknown)
        notice->unrefreshed = refresh_attributes(calls, notice->node) < 0;
}

/* A write that took its offset from a size before it was raised holds the file's lock. A refresh
 * takes that lock, as a replay does, so the write arrives while that size is still racing. */
static void wait_for_writers(struct own_calls *calls, struct job *job)
{
    struct idmap done = {0};
    for (size_t i = 0; i < BUFFER_COUNT(&job->inodes, struct inode_notice); i++) {
        struct inode_notice *notice = &BUFFER_ITEMS(&job->inodes, struct inode_notice)[i];
        if (notice->size == 0 || notice->replays || notice->refresh || notice->unknown ||
            idmap_find(&done, notice->node))
            continue;
        notice->unrefreshed = refresh_attributes(calls, notice->node) < 0;
        (void)idmap_ensure(&done, notice->node);
    }
    idmap_free(&done);
}

static void run(const struct notifier *notifier, struct job *job)
{
    struct fuse_session *session = notifier->session;
    if (job->attempts > 1 && job->inodes.size > 0) /* names alone are a follow-up, not a retry */
        (void)usleep(RETRY_PAUSE_US);
    struct own_calls calls = {.mount = notifier->mount, .committer = job->committer};
    if (job->announces)
        announce_all(&job->events, &calls, fuse_session_fd(session));
    if (job->attempts == 1)
        relink_park_all(session, &calls, job);
    struct decoder in = decoder_make(job->names.bytes, job->names.size);
    for (struct listed_name listed; job_next_name(&in, &listed);) {
        if (listed.notice != NAME_RELINK)
            job_send_name(fuse_session_fd(session), &listed);
    }
    relink_all(session, &calls, job);
    for (size_t i = 0; i < BUFFER_COUNT(&job->inodes, struct inode_notice); i++)
        send_inode(session, &calls, job, &BUFFER_ITEMS(&job->inodes, struct inode_notice)[i]);
    if (job->apart == 0) /* or a writer may be waiting for it */
        wait_for_writers(&calls, job);
    own_calls_end(&calls);
}

static void *thread_main(void *context)
{
    struct notifier *notifier = context;
    const pid_t thread = gettid();
    watchdog_cover_thread(notifier->watchdog, notifier->event_fd);
    sigset_t signals; /* a replay beyond the daemon's RLIMIT_FSIZE should only fail */
    sigemptyset(&signals);
    sigaddset(&signals, SIGXFSZ);
    (void)pthread_sigmask(SIG_BLOCK, &signals, NULL);
    pthread_mutex_lock(&notifier->mutex);
    while (!notifier->closing) {
        struct job *job = TAILQ_FIRST(&notifier->waiting);
        if (!job) {
            pthread_cond_wait(&notifier->work, &notifier->mutex);
            continue;
        }
        TAILQ_REMOVE(&notifier->waiting, job, link);
        pthread_mutex_unlock(&notifier->mutex);
        atomic_store(&job->thread, thread);
        run(notifier, job);
        atomic_store(&job->thread, 0);

        pthread_mutex_lock(&notifier->mutex);
        TAILQ_INSERT_TAIL(&notifier->done, job, link);
        atomic_fetch_add(&notifier->done_count, 1);
        pthread_mutex_unlock(&notifier->mutex);
        (void)eventfd_write(notifier->event_fd, 1);
        pthread_mutex_lock(&notifier->mutex);
    }
    pthread_mutex_unlock(&notifier->mutex);
    return NULL;
}

static int add_thread(struct notifier *notifier)
{
    const int rc =
        pthread_create(&notifier->threads[notifier->thread_count], NULL, thread_main, notifier);
    notifier->thread_count += rc == 0;
    return -rc;
}

int notifier_open(struct fuse_session *session, const struct watchdog *watchdog,
                  const struct own_mount *mount, struct notifier **out)
{
    struct notifier *notifier = calloc(1, sizeof(*notifier));
    if (!notifier)
        return -ENOMEM;
    notifier->session = session;
    notifier->watchdog = watchdog;
    notifier->mount = mount;
    pthread_mutex_init(&notifier->mutex, NULL);
    pthread_cond_init(&notifier->work, NULL);
    TAILQ_INIT(&notifier->waiting);
    TAILQ_INIT(&notifier->done);
    notifier->event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    const int rc = notifier->event_fd < 0 ? -errno : add_thread(notifier);
    if (rc < 0)
        notifier_close(notifier);
    else
        *out = notifier;
    return rc;
}

void notifier_close(struct notifier *notifier)
{
    if (!notifier)
        return;
    assert(notifier->outstanding == 0);
    pthread_mutex_lock(&notifier->mutex);
    notifier->closing = true;
    pthread_cond_broadcast(&notifier->work);
    pthread_mutex_unlock(&notifier->mutex);
    for (uint32_t i = 0; i < notifier->thread_count; i++)
        pthread_join(notifier->threads[i], NULL);
    if (notifier->event_fd >= 0)
        (void)close(notifier->event_fd);
    pthread_cond_destroy(&notifier->work);
    pthread_mutex_destroy(&notifier->mutex);
    free(notifier);
}

void notifier_send(struct notifier *notifier, struct job *job)
{
    assert(!job_is_empty(job));
    job->attempts++;
    const uint32_t most = job->apart ? THREADS_MAX : QUEUED_THREADS_MAX;
    if (++notifier->outstanding > notifier->thread_count && notifier->thread_count < most)
        (void)add_thread(notifier); /* else the job waits for one of the others */
    pthread_mutex_lock(&notifier->mutex);
    if (job->apart)
        TAILQ_INSERT_HEAD(&notifier->waiting, job, link);
    else
        TAILQ_INSERT_TAIL(&notifier->waiting, job, link);
    pthread_mutex_unlock(&notifier->mutex);
    pthread_cond_signal(&notifier->work);
}

struct job *notifier_collect(struct notifier *notifier)
{
    if (atomic_load(&notifier->done_count) == 0)
        return NULL;
    pthread_mutex_lock(&notifier->mutex);
    struct job *job = TAILQ_FIRST(&notifier->done);
    TAILQ_REMOVE(&notifier->done, job, link);
    atomic_fetch_sub(&notifier->done_count, 1);
    pthread_mutex_unlock(&notifier->mutex);
    notifier->outstanding--;
    return job;
}

int notifier_event_fd(const struct notifier *notifier)
{
    return notifier->event_fd;
}
