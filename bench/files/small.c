/* Operations on files of one block, named relative to the working directory. */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/util.h"
#include "bench/common/program.h"
#include "bench/common/record.h"
#include "bench/files/commands.h"

struct file {
    char name[16];
    int fd;
    uint8_t *block; /* where reads go; the same for every file */
};

typedef void file_visitor(const struct file *file);

static struct file *list_files(const struct job *job)
{
    struct file *files = program_allocate((size_t)job->files, sizeof(*files));

    program_require(chdir(job->path), "enter", job->path);
    for (uint32_t i = 0; i < job->files; i++)
        snprintf(files[i].name, sizeof(files[i].name), "f%u", i);
    return files;
}

static int open_file(const char *name, int flags)
{
    return program_require(open(name, flags, 0644), "open", name);
}

void small_create(const struct job *job, struct outcome *outcome)
{
    struct file *files = list_files(job);
    const uint64_t start_ns = program_now_ns();
    uint8_t block[BLOCK_BYTES];

    for (uint32_t i = 0; i < job->files; i++) {
        const int fd = open_file(files[i].name, O_WRONLY | O_CREAT | O_EXCL);

        record_fill(block, sizeof(block), (struct record_stamp){.key = i});
        program_write(fd, block, sizeof(block), 0);
        program_require(fsync(fd), "sync", files[i].name);
        close(fd);
    }
    outcome->operations = job->files;
    outcome->ns = program_now_ns() - start_ns;
    free(files);
}

static void visit_read(const struct file *file)
{
    program_read(file->fd, file->block, BLOCK_BYTES, 0);
}

static void visit_stat(const struct file *file)
{
    struct stat status;

    program_require(stat(file->name, &status), "stat", file->name);
    if (status.st_size != BLOCK_BYTES)
        errx(EXIT_FAILURE, "wrong data: %s does not have %d bytes", file->name, BLOCK_BYTES);
}

static void visit_open(const struct file *file)
{
    const int fd = open_file(file->name, O_RDONLY);

    program_read(fd, file->block, BLOCK_BYTES, 0);
    close(fd);
}

/* An untimed pass verifies the files and fills the caches. The clock is then read once a pass. */
static void time_passes(const struct job *job, struct file *files, file_visitor *visit,
                        struct outcome *outcome)
{
    uint8_t *block = program_allocate(1, BLOCK_BYTES);

    for (uint32_t i = 0; i < job->files; i++) {
        files[i].block = block;
        visit_open(&files[i]);
        record_verify(block, BLOCK_BYTES, i);
        visit(&files[i]);
    }

    const uint64_t start_ns = program_now_ns();
    do {
        for (size_t i = 0; i < job->files; i++)
            visit(&files[i]);
        outcome->operations += job->files;
        outcome->ns = program_now_ns() - start_ns;
    } while (outcome->ns < job->ms * NS_PER_MS);
    free(block);
}

static void time_by_name(const struct job *job, file_visitor *visit, struct outcome *outcome)
{
    struct file *files = list_files(job);

    time_passes(job, files, visit, outcome);
    free(files);
}

void small_stat(const struct job *job, struct outcome *outcome)
{
    time_by_name(job, visit_stat, outcome);
}

void small_open(const struct job *job, struct outcome *outcome)
{
    time_by_name(job, visit_open, outcome);
}

void small_read(const struct job *job, struct outcome *outcome)
{
    struct file *files = list_files(job);
    struct rlimit limit;

    program_require(getrlimit(RLIMIT_NOFILE, &limit), "read", "the limit on open files");
    limit.rlim_cur = limit.rlim_max;
    program_require(setrlimit(RLIMIT_NOFILE, &limit), "raise", "the limit on open files");
    for (size_t i = 0; i < job->files; i++)
        files[i].fd = open_file(files[i].name, O_RDONLY);
    time_passes(job, files, visit_read, outcome);
    for (size_t i = 0; i < job->files; i++)
        close(files[i].fd);
    free(files);
}

/* Each name is new, so that no cache of the kernel answers for the file system, and sorts beside a
 * random one of the directory's own. */
void small_names(const struct job *job, struct outcome *outcome)
{
    struct record_stamp stamp = {.run = (uint32_t)job->run};
    char name[48];

    program_require(chdir(job->path), "enter", job->path);
    do {
        snprintf(name, sizeof(name), "f%u.%u.%u", (uint32_t)(record_hash(stamp) % job->files),
                 stamp.run, stamp.sequence);
        stamp.sequence++;

        const uint64_t start_ns = program_now_ns();
        close(open_file(name, O_WRONLY | O_CREAT | O_EXCL));
        program_require(unlink(name), "remove", name);
        outcome_count(outcome, start_ns);
    } while (outcome->ns < job->ms * NS_PER_MS);
}
