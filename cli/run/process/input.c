/* A relay is a pipe with room for one chunk, so it polls writable exactly when the command has
 * read the last chunk whole. A chunk is first only peeked at, and is moved from the stream to the
 * spool once the command has read it. */
#include "cli/run/process/input.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

enum input_kind {
    INPUT_FILE,
    INPUT_PIPE,
    INPUT_SOCKET
};

struct input {
    enum input_kind kind;
    int fd;
    off_t start; /* a file's position when we got it */

    int relay[2];    /* -1 where closed */
    bool drained;    /* the relay is empty, and waits for the stream */
    size_t peeked;   /* bytes given to the relay that are still in the stream */
    FILE *spool;     /* all that was taken from the stream; NULL until there is some */
    off_t spooled;   /* its size */
    off_t replayed;  /* how much of it this run has been given */
    int spool_error; /* the spool is incomplete */
    int relay_error; /* this run's input was cut short */
};

static bool is_inherited(int fd, int access)
{
    return fcntl(fd, F_GETFD) == 0 && (fcntl(fd, F_GETFL) & O_ACCMODE) == access;
}

static int next_descriptor(DIR *descriptors)
{
    for (const struct dirent *entry; (entry = readdir(descriptors));)
        if (entry->d_name[0] != '.')
            return (int)strtol(entry->d_name, NULL, 10);
    return -1;
}

/* A pipe of which we hold both ends, like make's jobserver, is shared and is not input. */
static bool holds_write_end(DIR *descriptors, const struct stat *fifo)
{
    long position = telldir(descriptors);
    bool found = false;
    rewinddir(descriptors);
    for (int fd; !found && (fd = next_descriptor(descriptors)) >= 0;) {
        struct stat other;
        found = is_inherited(fd, O_WRONLY) && fstat(fd, &other) == 0 &&
                other.st_dev == fifo->st_dev && other.st_ino == fifo->st_ino;
    }
    seekdir(descriptors, position);
    return found;
}

static bool classify(DIR *descriptors, int fd, struct input *input)
{
    struct stat status;
    bool readable = is_inherited(fd, O_RDONLY) || (fd == STDIN_FILENO && is_inherited(fd, O_RDWR));
    if (!readable || fstat(fd, &status) < 0)
        return false;
    *input = (struct input){.fd = fd, .relay = {-1, -1}};
    if (S_ISFIFO(status.st_mode)) {
        input->kind = INPUT_PIPE;
        return fd == STDIN_FILENO || !holds_write_end(descriptors, &status);
    }
    if (S_ISSOCK(status.st_mode)) {
        input->kind = INPUT_SOCKET;
        return true;
    }
    input->start = lseek(fd, 0, SEEK_CUR);
    return input->start >= 0; /* not a terminal, whose user sees the rerun and types again */
}

int inputs_capture(struct inputs *inputs, struct error *error)
{
    DIR *descriptors = opendir("/proc/self/fd");
    if (!descriptors)
        return error_system(error, -errno, "cannot list /proc/self/fd");
    int result = 0;
    for (int fd; result == 0 && (fd = next_descriptor(descriptors)) >= 0;) {
        struct input input;
        if (!classify(descriptors, fd, &input))
            continue;
        struct input *items = reallocarray(inputs->items, inputs->count + 1, sizeof(input));
        if (items) {
            inputs->items = items;
            items[inputs->count++] = input;
        } else {
            result = error_system(error, -ENOMEM, "cannot keep the command's input");
        }
    }
    (void)closedir(descriptors);
    return result;
}

static void close_end(int *end)
{
    if (*end >= 0)
        (void)close(*end);
    *end = -1;
}

void inputs_free(struct inputs *inputs)
{
    for (size_t i = 0; i < inputs->count; i++)
        if (inputs->items[i].spool)
            (void)fclose(inputs->items[i].spool);
    free(inputs->items);
}

static int start(struct input *input)
{
    if (input->kind == INPUT_FILE)
        return lseek(input->fd, input->start, SEEK_SET) < 0 ? -errno : 0;
    if (input->spool_error < 0)
        return input->spool_error;
    input->drained = false;
    input->replayed = 0;
    if (pipe2(input->relay, O_CLOEXEC) < 0 || fcntl(input->relay[1], F_SETPIPE_SZ, PIPE_BUF) < 0)
        return -errno;
    return 0;
}

int inputs_start(struct inputs *inputs, struct error *error)
{
    for (size_t i = 0; i < inputs->count; i++) {
        int result = start(&inputs->items[i]);
        if (result < 0)
            return error_set(error, result,
                             "cannot repeat the input on descriptor %d for --retry: %s; redirect "
                             "it from a file",
                             inputs->items[i].fd, strerror(-result));
    }
    return 0;
}

int inputs_install(const struct inputs *inputs, struct error *error)
{
    for (size_t i = 0; i < inputs->count; i++) {
        struct input *input = &inputs->items[i];
        if (input->kind != INPUT_FILE && dup2(input->relay[0], input->fd) < 0)
            return error_system(error, -errno, "cannot relay descriptor %d", input->fd);
        close_end(&input->relay[0]);
        close_end(&input->relay[1]);
    }
    return 0;
}

static int spool(struct input *input, const char *bytes, size_t size)
{
    if (!input->spool) {
        input->spool = tmpfile();
        if (!input->spool || fcntl(fileno(input->spool), F_SETFD, FD_CLOEXEC) < 0)
            return -errno;
    }
    ssize_t written = pwrite(fileno(input->spool), bytes, size, input->spooled);
    if (written != (ssize_t)size)
        return written < 0 ? -errno : -ENOSPC;
    input->spooled += written;
    input->replayed = input->spooled;
    return 0;
}

/* Takes from the stream what the command has read of the last chunk. */
static void consume_chunk(struct input *input)
{
    int unread = 0;
    (void)ioctl(input->relay[0], FIONREAD, &unread);
    size_t size = input->peeked > (size_t)unread ? input->peeked - (size_t)unread : 0;
    input->peeked = 0;
    if (size == 0)
        return;

    /* The bytes are gone, and reading would block, if another process shares the stream. */
    char bytes[PIPE_BUF];
    struct pollfd stream = {.fd = input->fd, .events = POLLIN};
    if (poll(&stream, 1, 0) != 1 || read(input->fd, bytes, size) != (ssize_t)size)
        input->spool_error = -EBUSY;
    else if (input->spool_error == 0)
        input->spool_error = spool(input, bytes, size);
}

/* These two put a chunk in the empty relay and return its size, or -1 with errno. */
static ssize_t replay(struct input *input)
{
    char bytes[PIPE_BUF];
    ssize_t size = pread(fileno(input->spool), bytes, sizeof(bytes), input->replayed);
    if (size > 0)
        size = write(input->relay[1], bytes, (size_t)size);
    if (size > 0)
        input->replayed += size;
    return size;
}

static ssize_t peek(struct input *input)
{
    char bytes[PIPE_BUF];
    ssize_t size = input->kind == INPUT_PIPE
                       ? tee(input->fd, input->relay[1], sizeof(bytes), SPLICE_F_NONBLOCK)
                       : recv(input->fd, bytes, sizeof(bytes), MSG_PEEK | MSG_DONTWAIT);
    if (size > 0 && input->kind == INPUT_SOCKET)
        size = write(input->relay[1], bytes, (size_t)size);
    if (size > 0)
        input->peeked = (size_t)size;
    return size;
}

static void relay(struct input *input)
{
    consume_chunk(input);
    ssize_t size = input->replayed < input->spooled ? replay(input) : peek(input);
    input->drained = size < 0 && errno == EAGAIN;
    if (size > 0 || input->drained)
        return;
    input->relay_error = size < 0 ? -errno : 0;
    close_end(&input->relay[1]);
}

void inputs_watch(const struct inputs *inputs, struct pollfd *events)
{
    for (size_t i = 0; i < inputs->count; i++) {
        const struct input *input = &inputs->items[i];
        events[i] = input->drained ? (struct pollfd){.fd = input->fd, .events = POLLIN}
                                   : (struct pollfd){.fd = input->relay[1], .events = POLLOUT};
    }
}

void inputs_relay(struct inputs *inputs, const struct pollfd *events)
{
    for (size_t i = 0; i < inputs->count; i++)
        if (events[i].revents)
            relay(&inputs->items[i]);
}

int inputs_stop(struct inputs *inputs, struct error *error)
{
    int result = 0;
    for (size_t i = 0; i < inputs->count; i++) {
        struct input *input = &inputs->items[i];
        if (input->relay[0] >= 0)
            consume_chunk(input);
        close_end(&input->relay[0]);
        close_end(&input->relay[1]);
        if (input->relay_error < 0)
            result = error_system(error, input->relay_error,
                                  "cannot read the command's input on descriptor %d", input->fd);
    }
    return result;
}
