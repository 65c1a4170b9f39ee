#include "mount/cache/job.h"

#include "base/textfile.h"

#include <errno.h>
#include <linux/fuse.h>
#include <stdlib.h>
#include <sys/uio.h>

enum {
    EXPIRE_ONLY = 1, /* the kernel's FUSE_EXPIRE_ONLY */
    STAT_BYTES = 64, /* as far as the state */
};

struct job *job_new(void *owner)
{
    struct job *job = calloc(1, sizeof(*job));
    if (job)
        job->owner = owner;
    return job;
}

void job_free(struct job *job)
{
    if (!job)
        return;
    buffer_free(&job->names);
    buffer_free(&job->inodes);
    buffer_free(&job->tails);
    buffer_free(&job->relinks);
    buffer_free(&job->vacated);
    idmap_free(&job->relinked);
    events_free(&job->events);
    idmap_free(&job->moved);
    free(job);
}

bool job_is_empty(const struct job *job)
{
    return !job || (job->names.size == 0 && job->inodes.size == 0 && job->events.list.size == 0);
}

bool job_is_blocked(const struct job *job)
{
    char text[STAT_BYTES];
    const pid_t thread = atomic_load(&job->thread);
    return thread != 0 &&
           textfile_read(text, sizeof(text), "/proc/self/task/%d/stat", thread) == 0 &&
           strstr(text, ") D ");
}

int job_add_name(struct job *job, uint64_t dir_node, struct name name, enum name_notice notice)
{
    assert(dir_node != 0 && name.length > 0);
    const size_t size = sizeof(dir_node) + 1 + name.length + 1;
    if (buffer_reserve(&job->names, size) < 0)
        return -ENOMEM;
    struct encoder out = encoder_make(job->names.bytes + job->names.size, size);
    encode_u64(&out, dir_node);
    encode_u8(&out, (uint8_t)notice);
    encode_bytes(&out, name.bytes, name.length);
    encode_u8(&out, 0);
    job->names.size += size;
    return 0;
}

bool job_next_name(struct decoder *in, struct listed_name *listed)
{
    if (decoder_left(in) == 0)
        return false;
    listed->dir_node = decode_u64(in);
    listed->notice = decode_u8(in);
    listed->name = name_of((const char *)in->at);
    decode_bytes(in, listed->name.length + 1);
    return true;
}

/* Sent directly, since libfuse has had three ways to ask for an expiry, and before those none. */
void job_send_name(int fuse_fd, const struct listed_name *listed)
{
    struct {
        struct fuse_out_header header;
        uint64_t parent;
        uint32_t length;
        uint32_t flags;
    } notice = {.header = {.error = FUSE_NOTIFY_INVAL_ENTRY},
                .parent = listed->dir_node,
                .length = (uint32_t)listed->name.length,
                .flags = listed->notice == NAME_EXPIRE ? EXPIRE_ONLY : 0};
    const struct iovec parts[] = {{&notice, sizeof(notice)},
                                  {(void *)listed->name.bytes, listed->name.length + 1}};
    notice.header.len = (uint32_t)(parts[0].iov_len + parts[1].iov_len);
    (void)!writev(fuse_fd, parts, ARRAY_COUNT(parts));
}

bool job_has_name(const struct job *job, uint64_t dir_node, struct name name)
{
    struct decoder in = job ? decoder_make(job->names.bytes, job->names.size) : decoder_make(0, 0);
    for (struct listed_name listed; job_next_name(&in, &listed);) {
        if (listed.dir_node == dir_node && name_equal(listed.name, name))
            return true;
    }
    return false;
}
