/* journal: an event loop that keeps many durable commits in flight from one thread.
 *
 *     journal DIR < lines
 *
 * Each line is appended to DIR/journal and counted in DIR/count, atomically. Its number is printed
 * once that is durable, as a server would acknowledge a request. Reading never waits for the
 * device.
 */
#include <lapsefs.h>

#include <err.h>
#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    DEPTH = 64,
    INPUT_BYTES = 65536
};

/* All that a batch refers to must stay in place until it is reaped. */
struct entry {
    struct lapsefs_op ops[2];
    int64_t one;
    unsigned long number;
    char line[];
};

struct journal {
    struct lapsefs_queue *queue;
    unsigned long submitted;
    unsigned long acknowledged;
    bool input_has_ended;
    size_t used;
    char input[INPUT_BYTES];
};

static int check(int result, const char *action)
{
    if (result < 0)
        errx(EXIT_FAILURE, "cannot %s: %s", action, strerror(-result));
    return result;
}

/* Returns false if the queue is full. */
static bool submit(struct journal *journal, const char *line, size_t length)
{
    struct entry *entry = calloc(1, sizeof(*entry) + length);
    if (!entry)
        err(EXIT_FAILURE, "cannot keep a line");
    memcpy(entry->line, line, length);
    entry->one = 1;
    entry->number = journal->submitted + 1;
    entry->ops[0] = (struct lapsefs_op){LAPSEFS_OP_APPEND, "journal", .data = entry->line,
                                        .length = length, .flags = LAPSEFS_OPF_CREATE};
    entry->ops[1] = (struct lapsefs_op){LAPSEFS_OP_ADD, "count", .data = &entry->one,
                                        .flags = LAPSEFS_OPF_CREATE};
    const int result = lapsefs_queue_submit(journal->queue, entry->ops, 2, 0, entry);
    if (result == -EAGAIN) {
        free(entry);
        return false;
    }
    check(result, "submit a line");
    journal->submitted++;
    return true;
}

/* Returns false if some have to wait for room in the queue. */
static bool submit_whole_lines(struct journal *journal)
{
    size_t start = 0;
    bool has_room = true;
    while (has_room && start < journal->used) {
        const char *line = journal->input + start;
        const char *end = memchr(line, '\n', journal->used - start);
        if (!end && !journal->input_has_ended)
            break;
        const size_t length = end ? (size_t)(end + 1 - line) : journal->used - start;
        has_room = submit(journal, line, length);
        start += has_room ? length : 0;
    }
    journal->used -= start;
    memmove(journal->input, journal->input + start, journal->used);
    return has_room;
}

static void read_input(struct journal *journal)
{
    if (journal->used == INPUT_BYTES)
        errx(EXIT_FAILURE, "line %lu is over %d bytes", journal->submitted + 1, INPUT_BYTES);
    const ssize_t count =
        read(STDIN_FILENO, journal->input + journal->used, INPUT_BYTES - journal->used);
    journal->used += (size_t)check(count < 0 ? -errno : (int)count, "read the input");
    journal->input_has_ended = count == 0;
}

static void acknowledge(struct journal *journal)
{
    struct lapsefs_done done[DEPTH];
    const int count = check(lapsefs_queue_reap(journal->queue, done, DEPTH, 0), "reach the store");
    for (int i = 0; i < count; i++) {
        struct entry *entry = done[i].tag;
        check(done[i].result, "commit a line");
        (void)printf("%lu\n", entry->number);
        free(entry);
    }
    journal->acknowledged += (unsigned long)count;
    check(fflush(stdout) == 0 ? 0 : -errno, "write the output");
}

int main(int argc, char **argv)
{
    static struct journal journal;
    struct lapsefs *store;
    if (argc != 2)
        errx(EXIT_FAILURE, "usage: journal DIR < lines");
    check(lapsefs_open(argv[1], &store), "open the store");
    check(lapsefs_queue_open(store, DEPTH, &journal.queue), "open a queue");
    lapsefs_close(store);

    for (;;) {
        const bool wants_input = submit_whole_lines(&journal) && !journal.input_has_ended;
        if (!wants_input && journal.acknowledged == journal.submitted)
            break;
        struct pollfd events[] = {{wants_input ? STDIN_FILENO : -1, POLLIN, 0},
                                  {lapsefs_queue_fd(journal.queue), POLLIN, 0}};
        check(poll(events, 2, -1) < 0 && errno != EINTR ? -errno : 0, "wait");
        if (events[0].revents)
            read_input(&journal);
        if (events[1].revents)
            acknowledge(&journal);
    }
    lapsefs_queue_close(journal.queue);
    return EXIT_SUCCESS;
}
