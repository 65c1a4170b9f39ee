/* Uses every function and request of its release, as a program built against it would.
 *
 * Usage: program DIR, the root of an empty store of 64 MiB that is in no cluster.
 */
#include "lapsefs.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define MIB UINT64_C(1048576)
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define CHECK(claim) check(claim, #claim, __LINE__)

static void check(int holds, const char *claim, int line)
{
    if (holds)
        return;
    (void)fprintf(stderr, "program.c:%d: not true: %s\n", line, claim);
    exit(1);
}

static void put(int dir, const char *path, const char *text)
{
    const int fd = openat(dir, path, O_WRONLY | O_CREAT | O_TRUNC, 0644);
    CHECK(write(fd, text, strlen(text)) == (ssize_t)strlen(text) && close(fd) == 0);
}

static int holds(int dir, const char *path, const char *text)
{
    char held[64] = "";
    const int fd = openat(dir, path, O_RDONLY);
    CHECK(read(fd, held, sizeof(held) - 1) >= 0 && close(fd) == 0);
    return strcmp(held, text) == 0;
}

static void use_batches(struct lapsefs *store, int dir)
{
    char text[] = "hello";
    char got[16] = "";
    int64_t first = 40;
    int64_t second = 2;
    struct lapsefs_op ops[] = {
        {.code = LAPSEFS_OP_ABSENT, .path = "d"},
        {.code = LAPSEFS_OP_MKDIR, .path = "d", .mode = 0700},
        {.code = LAPSEFS_OP_PUT, .path = "d/a", .data = text, .length = 5,
         .flags = LAPSEFS_OPF_NOREPLACE},
        {.code = LAPSEFS_OP_WRITE, .path = "d/a", .offset = 1, .data = text, .length = 1},
        {.code = LAPSEFS_OP_TRUNCATE, .path = "d/a", .offset = 3},
        {.code = LAPSEFS_OP_APPEND, .path = "d/a", .data = text, .length = 2},
        {.code = LAPSEFS_OP_READ, .path = "d/a", .data = got, .length = sizeof(got)},
        {.code = LAPSEFS_OP_COMPARE, .path = "d/a", .offset = 3, .data = text, .length = 2},
        {.code = LAPSEFS_OP_ADD, .path = "n", .data = &first, .flags = LAPSEFS_OPF_CREATE},
        {.code = LAPSEFS_OP_ADD, .path = "n", .data = &second, .flags = LAPSEFS_OPF_FETCH},
        {.code = LAPSEFS_OP_RENAME, .path = "d/a", .target = "n", .flags = LAPSEFS_OPF_EXCHANGE},
        {.code = LAPSEFS_OP_UNLINK, .path = "d/a"},
        {.code = LAPSEFS_OP_RMDIR, .path = "d"},
        {.code = LAPSEFS_OP_EXISTS, .path = "n"},
    };
    struct lapsefs_outcome outcome;
    CHECK(lapsefs_apply_outcome(store, ops, COUNT(ops), 0, &outcome) == 0);
    CHECK(ops[6].result == 5 && strcmp(got, "hhlhe") == 0 && first == 40 && second == 42);
    CHECK(holds(dir, "n", "hhlhe") && faccessat(dir, "d", F_OK, 0) < 0);
    CHECK(outcome.commit > 0 && lapsefs_wait(store, outcome.commit, 0) == 0);
    CHECK(lapsefs_wait(store, outcome.commit + 1000, 1) == -ETIMEDOUT);

    static char large[100000];
    struct lapsefs_op failing[] = {
        {.code = LAPSEFS_OP_PUT, .path = "n", .data = large, .length = sizeof(large)},
        {.code = LAPSEFS_OP_EXISTS, .path = "absent"},
    };
    CHECK(lapsefs_apply(store, failing, 2, LAPSEFS_NOSYNC) == -ECANCELED);
    CHECK(failing[0].result == (int64_t)sizeof(large) && failing[1].result == -ECANCELED);
    CHECK(lapsefs_apply(store, failing, 1, LAPSEFS_READ_ONLY) == -EROFS);
    CHECK(holds(dir, "n", "hhlhe"));
}

static void use_transactions(struct lapsefs *store, int dir)
{
    struct lapsefs_txn *txn;
    struct lapsefs_txn *snapshot;
    struct lapsefs *inside;
    struct lapsefs_ioc_info info;
    struct lapsefs_change *changes;
    struct lapsefs_ioc_transaction *listed;
    struct lapsefs_outcome outcome;
    size_t count;

    put(dir, "a", "old");
    CHECK(lapsefs_begin(store, LAPSEFS_READ_ONLY, &snapshot) == 0);
    CHECK(lapsefs_begin_timeout(store, LAPSEFS_LOCKING, 1000, &txn) == 0);
    CHECK(lapsefs_lock(txn, "a") == 0 && lapsefs_txn_error(txn) == 0);
    put(lapsefs_txn_dirfd(txn), "a", "new");
    CHECK(lapsefs_openat(lapsefs_txn_dirfd(txn), ".", &inside) == 0);
    CHECK(lapsefs_info(inside, &info) == 0 && info.flags == LAPSEFS_INFO_IN_TRANSACTION);
    lapsefs_close(inside);
    CHECK(lapsefs_changes(txn, &changes, &count) == 0 && count == 1);
    CHECK(changes[0].kind == 'M' && strcmp(changes[0].path, "a") == 0);
    free(changes);
    CHECK(holds(dir, "a", "old") && lapsefs_commit(txn) == 0 && holds(dir, "a", "new"));

    CHECK(holds(lapsefs_txn_dirfd(snapshot), "a", "old"));
    CHECK(lapsefs_transactions(store, &listed, &count) == 0 && count == 1);
    CHECK(listed[0].id == lapsefs_txn_id(snapshot) && listed[0].uid == geteuid());
    CHECK(listed[0].flags == LAPSEFS_READ_ONLY && lapsefs_abort_id(store, listed[0].id) == 0);
    free(listed);
    CHECK(lapsefs_txn_error(snapshot) < 0);
    lapsefs_abort(snapshot);

    CHECK(lapsefs_begin(store, 0, &txn) == 0);
    put(lapsefs_txn_dirfd(txn), "a", "lost");
    put(dir, "a", "winner");
    CHECK(lapsefs_commit_outcome(txn, &outcome) == -EAGAIN && strcmp(outcome.conflict, "a") == 0);
}

static void use_administration(struct lapsefs *store)
{
    struct lapsefs_stat *stats;
    struct lapsefs_ioc_member *members;
    size_t count;
    uint64_t bytes = 80 * MIB;
    int found = 0;
    CHECK(lapsefs_sync(store) == 0 && lapsefs_checkpoint(store) == 0);
    CHECK(lapsefs_grow(store, &bytes) == 0 && bytes == 80 * MIB);
    CHECK(lapsefs_status(store, &stats, &count) == 0);
    for (size_t i = 0; i < count; i++) {
        if (strcmp(stats[i].key, "device_bytes") == 0)
            found = stats[i].type == 'g' && strcmp(stats[i].value, "83886080") == 0;
    }
    free(stats);
    CHECK(found);
    CHECK(lapsefs_members(store, &members, &count) == 0 && count == 0);
    free(members);
    CHECK(lapsefs_cluster_order(store, LAPSEFS_ORDER_PROMOTE, NULL) == -EOPNOTSUPP);
}

static void use_raw_transactions(int dir)
{
    struct lapsefs_ioc_begin begin = {.flags = LAPSEFS_NOSYNC};
    CHECK(ioctl(dir, LAPSEFS_IOC_BEGIN, &begin) == 0);
    struct lapsefs_ioc_lock lock = {.id = begin.id, .path = "raw"};
    struct lapsefs_ioc_commit commit = {.id = begin.id};
    const int view = openat(dir, begin.view, O_RDONLY | O_DIRECTORY);
    CHECK(ioctl(dir, LAPSEFS_IOC_LOCK, &lock) == 0);
    put(view, "raw", "one");
    CHECK(ioctl(dir, LAPSEFS_IOC_COMMIT, &commit) == 0 && holds(dir, "raw", "one"));
    CHECK(close(view) == 0);
    struct lapsefs_ioc_wait wait = {.commit = commit.commit};
    CHECK(ioctl(dir, LAPSEFS_IOC_WAIT, &wait) == 0);

    begin = (struct lapsefs_ioc_begin){.flags = 0};
    CHECK(ioctl(dir, LAPSEFS_IOC_BEGIN, &begin) == 0);
    struct lapsefs_ioc_report report = {.kind = LAPSEFS_REPORT_TRANSACTIONS};
    struct {
        struct lapsefs_ioc_buffer header;
        struct lapsefs_ioc_transaction first;
    } got = {.header.length = sizeof(got.first)};
    CHECK(ioctl(dir, LAPSEFS_IOC_REPORT, &report) == 0 && report.size == sizeof(got.first));
    CHECK(ioctl(dir, LAPSEFS_IOC_BUFFER_GET(sizeof(got)), &got) == 0 && got.first.id == begin.id);
    CHECK(ioctl(dir, LAPSEFS_IOC_ABORT, &begin.id) == 0);
    CHECK(ioctl(dir, LAPSEFS_IOC_ABORT, &begin.id) < 0 && errno == ESRCH);
}

static void use_raw_writer(int dir)
{
    struct lapsefs_ioc_info info;
    char path[64];
    CHECK(ioctl(dir, LAPSEFS_IOC_INFO, &info) == 0 && info.abi_version >= LAPSEFS_ABI_VERSION);
    (void)snprintf(path, sizeof(path), "%s/" LAPSEFS_WRITER_NAME, info.control);
    const int writer = openat(dir, path, O_CREAT | O_RDWR, 0600);

    struct append {
        struct lapsefs_ioc_batch header;
        struct lapsefs_ioc_op op;
        char path[4];
        char data[4];
    } batch = {{.count = 1},
               {.code = LAPSEFS_OP_APPEND, .path_at = offsetof(struct append, path),
                .data_at = offsetof(struct append, data), .length = 1},
               "raw", "+"};
    struct {
        struct lapsefs_ioc_buffer header;
        struct append batch;
    } sent = {{.length = sizeof(batch)}, batch};
    CHECK(ioctl(dir, LAPSEFS_IOC_APPLY(sizeof(batch)), &batch) < 0 && errno == EBADF);
    CHECK(ioctl(writer, LAPSEFS_IOC_APPLY(sizeof(batch)), &batch) == 0);
    CHECK(batch.op.result == 1 && batch.header.commit > info.commit);
    CHECK(ioctl(dir, LAPSEFS_IOC_BUFFER_PUT(sizeof(sent)), &sent) == 0);
    CHECK(ioctl(writer, LAPSEFS_IOC_APPLY_BUFFER, &sent.header.id) == 0);
    CHECK(holds(dir, "raw", "one++"));

    uint64_t bytes = 96 * MIB;
    struct lapsefs_ioc_order order = {.order = LAPSEFS_ORDER_REMOVE};
    CHECK(ioctl(writer, LAPSEFS_IOC_GROW, &bytes) == 0 && bytes == 96 * MIB);
    CHECK(ioctl(writer, LAPSEFS_IOC_ORDER, &order) < 0 && errno == EOPNOTSUPP);
    CHECK(ioctl(dir, LAPSEFS_IOC_SYNC) == 0 && ioctl(dir, LAPSEFS_IOC_CHECKPOINT) == 0);
    CHECK(close(writer) == 0);
}

int main(int argc, char **argv)
{
    struct lapsefs *store;
    CHECK(argc == 2);
    const int dir = open(argv[1], O_RDONLY | O_DIRECTORY);
    CHECK(lapsefs_open("/proc", &store) == -ENOTTY);
    CHECK(lapsefs_open(argv[1], &store) == 0);
    use_batches(store, dir);
    use_transactions(store, dir);
    use_administration(store);
    lapsefs_close(store);
    use_raw_transactions(dir);
    use_raw_writer(dir);
    return 0;
}
