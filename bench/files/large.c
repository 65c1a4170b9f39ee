/* Operations on one large file. Only the time inside system calls counts, not that of making or
 * verifying the data. */
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/util.h"
#include "bench/common/program.h"
#include "bench/common/record.h"
#include "bench/files/commands.h"

#define CHUNK_BYTES ((size_t)MIB)
#define CHUNK_BLOCKS (CHUNK_BYTES / BLOCK_BYTES)
#define SCAN_THREADS 8

static int open_large(const struct job *job, int flags)
{
    return program_require(open(job->path, flags, 0644), "open", job->path);
}

static void timed_sync(const struct job *job, int fd, struct outcome *outcome)
{
    const uint64_t start_ns = program_now_ns();

    program_require(fsync(fd), "sync", job->path);
    outcome->ns += program_now_ns() - start_ns;
}

/* So that what is read next comes from the file system, not from the kernel's copy. */
static void drop_cached_pages(const struct job *job, int fd)
{
    const int error = posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);

    if (error)
        errx(EXIT_FAILURE, "cannot drop the cache of %s: %s", job->path, strerror(error));
}

void large_write(const struct job *job, struct outcome *outcome)
{
    const int fd = open_large(job, O_WRONLY | O_CREAT | O_EXCL);
    uint8_t *chunk = program_allocate(1, CHUNK_BYTES);
    struct record_stamp stamp = {0};

    for (uint64_t mib = 0; mib < job->mib; mib++) {
        for (size_t i = 0; i < CHUNK_BLOCKS; i++, stamp.key++)
            record_fill(chunk + i * BLOCK_BYTES, BLOCK_BYTES, stamp);

        const uint64_t start_ns = program_now_ns();
        program_write(fd, chunk, CHUNK_BYTES, mib * MIB);
        outcome_count(outcome, start_ns);
    }
    timed_sync(job, fd, outcome);
    close(fd);
    free(chunk);
}

static struct record_stamp overwrite_stamp(const struct job *job, uint64_t sequence)
{
    struct record_stamp stamp = {.run = (uint32_t)job->run, .sequence = (uint32_t)sequence};

    stamp.key = (uint32_t)(record_hash(stamp) % (job->mib * CHUNK_BLOCKS));
    return stamp;
}

void large_overwrite(const struct job *job, struct outcome *outcome)
{
    const int fd = open_large(job, O_RDWR);
    uint8_t *block = program_allocate(1, BLOCK_BYTES);

    do {
        const struct record_stamp stamp = overwrite_stamp(job, outcome->operations);
        record_fill(block, BLOCK_BYTES, stamp);

        const uint64_t start_ns = program_now_ns();
        program_write(fd, block, BLOCK_BYTES, (uint64_t)stamp.key * BLOCK_BYTES);
        outcome_count(outcome, start_ns);
    } while (outcome->ns < job->ms * NS_PER_MS || outcome->operations < job->writes);
    timed_sync(job, fd, outcome);

    drop_cached_pages(job, fd);
    for (uint64_t i = 0; i < outcome->operations; i++) {
        const struct record_stamp stamp = overwrite_stamp(job, i);
        program_read(fd, block, BLOCK_BYTES, (uint64_t)stamp.key * BLOCK_BYTES);

        const struct record_stamp found = record_verify(block, BLOCK_BYTES, stamp.key);
        if (found.run != stamp.run || found.sequence < stamp.sequence)
            errx(EXIT_FAILURE, "lost data: block %u of %s is stale", stamp.key, job->path);
    }
    close(fd);
    free(block);
}

void large_verify(const struct job *job, struct outcome *outcome)
{
    const int fd = open_large(job, O_RDONLY);
    uint8_t *chunk = program_allocate(1, CHUNK_BYTES);
    uint32_t key = 0;

    drop_cached_pages(job, fd);
    for (uint64_t mib = 0; mib < job->mib; mib++) {
        const uint64_t start_ns = program_now_ns();

        program_read(fd, chunk, CHUNK_BYTES, mib * MIB);
        outcome_count(outcome, start_ns);
        for (size_t i = 0; i < CHUNK_BLOCKS; i++)
            record_verify(chunk + i * BLOCK_BYTES, BLOCK_BYTES, key++);
    }
    close(fd);
    free(chunk);
}

struct scan {
    int fd;
    uint64_t mib;
    atomic_uint next_mib;
};

static void *scan_main(void *opaque)
{
    struct scan *scan = opaque;
    uint8_t *chunk = program_allocate(1, CHUNK_BYTES);

    for (uint64_t mib = scan->next_mib++; mib < scan->mib; mib = scan->next_mib++)
        program_read(scan->fd, chunk, CHUNK_BYTES, mib * MIB);
    free(chunk);
    return NULL;
}

void large_scan(const struct job *job, struct outcome *outcome)
{
    struct scan scan = {.fd = open_large(job, O_RDONLY | O_DIRECT), .mib = job->mib};
    pthread_t threads[SCAN_THREADS];
    const uint64_t start_ns = program_now_ns();

    for (size_t i = 0; i < SCAN_THREADS; i++) {
        const int error = pthread_create(&threads[i], NULL, scan_main, &scan);
        if (error)
            errx(EXIT_FAILURE, "cannot start a reader: %s", strerror(error));
    }
    for (size_t i = 0; i < SCAN_THREADS; i++)
        pthread_join(threads[i], NULL);
    outcome->operations = job->mib;
    outcome->ns = program_now_ns() - start_ns;
    close(scan.fd);
}
