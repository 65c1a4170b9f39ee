/* What programs do without transactions: write a new file, fsync it and rename it into place. The
 * directory is then synced, or the renames would not be durable. Each file is replaced atomically,
 * but the set is not. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "bench/commit/engine.h"
#include "bench/common/program.h"

struct session {
    const struct workload *workload;
    int root;
    uint32_t client;
};

static void *session_open(const struct workload *workload, uint32_t client)
{
    struct session *session = program_allocate(1, sizeof(*session));

    session->workload = workload;
    session->client = client;
    session->root = program_require(open(workload->path, O_DIRECTORY), "open", workload->path);
    return session;
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    close(session->root);
    free(session);
}

static int open_file(const struct session *session, const char *path, int flags)
{
    return program_require(openat(session->root, path, flags, 0644), "open", path);
}

static void sync_and_close(int fd, const char *path)
{
    program_require(fsync(fd), "sync", path);
    close(fd);
}

static int rename_create(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;
    const struct workload *workload = session->workload;

    for (size_t i = 0; i < set->count; i++) {
        const struct workload_path directory = workload_directory(workload, set->keys[i]);
        const struct workload_path file = workload_file(workload, set->keys[i]);

        if (set->keys[i] % workload->per_directory == 0)
            program_require(mkdirat(session->root, directory.text, 0755), "make", directory.text);

        const int fd = open_file(session, file.text, O_WRONLY | O_CREAT | O_EXCL);
        program_write(fd, record_set_value(set, i), set->stride, 0);
        close(fd);
    }
    return program_require(syncfs(session->root), "sync", workload->path);
}

static void replace_file(const struct session *session, const struct record_set *set, size_t index)
{
    const struct workload_path file = workload_file(session->workload, set->keys[index]);
    char fresh[sizeof(file.text) + 16];

    snprintf(fresh, sizeof(fresh), "%s.%u", file.text, session->client);

    const int fd = open_file(session, fresh, O_WRONLY | O_CREAT | O_TRUNC);
    program_write(fd, record_set_value(set, index), set->size, 0);
    sync_and_close(fd, fresh);
    program_require(renameat(session->root, fresh, session->root, file.text), "rename", fresh);
}

static int rename_commit(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;
    struct workload_path synced = {""};

    for (size_t i = 0; i < set->count; i++)
        replace_file(session, set, i);
    for (size_t i = 0; i < set->count; i++) {
        const struct workload_path directory = workload_directory(session->workload, set->keys[i]);

        if (strcmp(directory.text, synced.text) != 0)
            sync_and_close(open_file(session, directory.text, O_DIRECTORY), directory.text);
        synced = directory;
    }
    return 0;
}

static void rename_read(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;

    for (size_t i = 0; i < set->count; i++) {
        const struct workload_path file = workload_file(session->workload, set->keys[i]);
        const int fd = open_file(session, file.text, O_RDONLY);

        program_read(fd, record_set_value(set, i), set->size, 0);
        close(fd);
    }
}

const struct engine engine_rename = {
    .name = "rename",
    .open = session_open,
    .close = session_close,
    .commit = rename_commit,
    .create = rename_create,
    .read = rename_read,
};
