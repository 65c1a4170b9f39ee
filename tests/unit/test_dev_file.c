/* The real device on an image, once with each back end. tests/mount has block devices. */
#include "base/util.h"
#include "dev/real/backend.h"
#include "dev/real/file.h"
#include "tests/unit/dev_io.h"
#include "tests/unit/filter.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

enum {
    BLOCKS = 1024
};

static char path[4096];
static struct dev *dev;
static struct error error;

static void reopen(uint32_t flags)
{
    if (dev)
        dev_close(dev);
    dev = NULL;
    assert_int_equal(dev_file_open(path, flags, &dev, &error), 0);
}

static int set_up(void **state)
{
    (void)state;
    const char *folder = getenv("TMPDIR");
    (void)snprintf(path, sizeof(path), "%s/lapsefs-dev-XXXXXX", folder ? folder : "/tmp");
    const int fd = mkstemp(path);
    assert_int_equal(ftruncate(fd, BLOCKS * BLOCK_BYTES + 100), 0);
    close(fd);
    reopen(0);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    if (dev)
        dev_close(dev);
    dev = NULL;
    return unlink(path);
}

/* Runs `body` in a new process, with the image closed in this one, and gives its wait status. */
static int status_of_child(bool (*body)(void))
{
    dev_close(dev);
    dev = NULL;
    const pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid == 0)
        syscall(SYS_exit_group, body() ? 0 : 1);
    int status = -1;
    assert_int_equal(waitpid(pid, &status, 0), pid);
    return status;
}

static void test_writes_reach_their_place_in_the_image(void **state)
{
    (void)state;
    assert_int_equal(dev->blocks, BLOCKS);
    assert_int_equal(io_run(dev, DEV_WRITE, 3, 2, 'a'), 0);
    assert_int_equal(io_run(dev, DEV_WRITE_SYNC, BLOCKS - 1, 1, 'b'), 0);
    assert_int_equal(io_run(dev, DEV_FLUSH, 0, 0, 0), 0);
    assert_int_equal(io_read_fill(dev, BLOCKS - 1, 1), 'b');

    char edges[2];
    const int fd = open(path, O_RDONLY);
    assert_int_equal(pread(fd, edges, 2, 3 * BLOCK_BYTES - 1), 2);
    assert_memory_equal(edges, "\0a", 2);
    assert_int_equal(pread(fd, edges, 2, 5 * BLOCK_BYTES - 1), 2);
    assert_memory_equal(edges, "a\0", 2);
    close(fd);
}

static void test_far_more_requests_than_the_ring_holds_all_complete(void **state)
{
    (void)state;
    static struct io ios[BLOCKS];
    for (uint32_t i = 0; i < BLOCKS; i++)
        io_start(&ios[i], dev, DEV_WRITE, i, 1, (uint8_t)(i % 251));
    assert_int_equal(ios[0].result, IO_PENDING);
    uint32_t completed = 0;
    for (uint32_t count; (count = dev_poll(dev, true)) > 0;)
        completed += count;
    assert_int_equal(completed, BLOCKS);
    for (uint32_t i = 0; i < BLOCKS; i++) {
        assert_int_equal(io_finish(&ios[i], dev), 0);
        assert_int_equal(io_read_fill(dev, i, 1), i % 251);
    }
}

static void write_next_block(struct dev_request *request, int result)
{
    if (result < 0 || ++request->block == 200)
        io_done(request, result);
    else
        dev_submit(dev, request);
}

static void test_the_event_descriptor_alone_drives_a_chain_of_requests(void **state)
{
    (void)state;
    struct io io;
    struct pollfd event = {.fd = dev->event_fd, .events = POLLIN};
    io_start(&io, dev, DEV_WRITE, 0, 1, 'c');
    io.request.done = write_next_block;
    for (dev_poll(dev, false); io.result == IO_PENDING; dev_poll(dev, false))
        assert_int_equal(ppoll(&event, 1, &(struct timespec){.tv_sec = 30}, NULL), 1);
    assert_int_equal(io_finish(&io, dev), 0);
    assert_int_equal(poll(&event, 1, 0), 0);
    assert_int_equal(io_read_fill(dev, 0, 200), 'c');
}

static void ignore_signal(int number)
{
    (void)number;
}

static void test_signals_do_not_cut_a_wait_short(void **state)
{
    (void)state;
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore_signal}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
    int waits = 0;
    for (int i = 0; i < 20; i++) {
        struct io io;
        io_start(&io, dev, DEV_WRITE_SYNC, 0, 256, 's');
        const uint32_t completed = dev_poll(dev, true);
        waits += io_finish(&io, dev) == 0 && completed == 1;
    }
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
    assert_int_equal(waits, 20);
}

static void test_requests_beyond_the_end_fail_and_extend_nothing(void **state)
{
    (void)state;
    assert_int_equal(io_read_fill(dev, BLOCKS - 1, 2), -EIO);
    assert_int_equal(io_read_fill(dev, UINT64_C(1) << 52, 1), -EIO);
    assert_int_equal(io_run(dev, DEV_WRITE, BLOCKS, 1, 'x'), -EIO);
    assert_int_equal(dev_resize(dev, 0), 0);
    assert_int_equal(dev->blocks, BLOCKS);
}

static void test_a_read_of_an_image_that_was_cut_short_fails(void **state)
{
    (void)state;
    assert_int_equal(truncate(path, 10 * (off_t)BLOCK_BYTES), 0);
    assert_int_equal(io_read_fill(dev, 8, 4), -EIO);
    assert_int_equal(io_read_fill(dev, 20, 1), -EIO);
}

static void test_a_read_only_device_flushes_but_does_not_change(void **state)
{
    (void)state;
    reopen(DEV_FILE_READ_ONLY);
    assert_int_equal(io_run(dev, DEV_WRITE, 0, 1, 'x'), -EBADF);
    assert_int_equal(io_run(dev, DEV_FLUSH, 0, 0, 0), 0);
    assert_int_equal(dev_resize(dev, BLOCKS + 1), -ENOSPC);
    assert_int_equal(io_read_fill(dev, 0, 1), 0);
}

static void test_resize_extends_an_image_and_never_shrinks_it(void **state)
{
    (void)state;
    assert_int_equal(dev_resize(dev, BLOCKS + 8), 0);
    assert_int_equal(io_run(dev, DEV_WRITE, BLOCKS + 7, 1, 'g'), 0);
    assert_int_equal(dev_resize(dev, 1), 0);
    assert_int_equal(dev_resize(dev, UINT64_MAX), -ENOSPC);
    assert_int_equal(dev->blocks, BLOCKS + 8);
    assert_int_equal(truncate(path, (BLOCKS + 20) * (off_t)BLOCK_BYTES), 0);
    assert_int_equal(dev_resize(dev, 0), 0);
    assert_int_equal(dev->blocks, BLOCKS + 20);
    assert_int_equal(io_read_fill(dev, BLOCKS + 7, 1), 'g');
}

static bool poll_idly_without_system_calls(void)
{
    return dev_file_open(path, 0, &dev, &error) == 0 && io_read_fill(dev, 0, 1) == 0 &&
           filter_system_calls(SYS_exit_group, SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS) &&
           dev_poll(dev, false) == 0 && dev_poll(dev, true) == 0;
}

static void test_an_idle_poll_makes_no_system_call(void **state)
{
    (void)state;
    assert_int_equal(status_of_child(poll_idly_without_system_calls), 0);
}

static uint32_t denied_call;

static bool work_without_io_uring(void)
{
    return filter_system_calls(denied_call, SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ALLOW) &&
           dev_file_open(path, 0, &dev, &error) == 0 && strstr(dev->mode, "threads") &&
           strstr(dev_file_fallback(dev), "io_uring") &&
           io_run(dev, DEV_WRITE_SYNC, 1, 1, 'd') == 0;
}

static void test_threads_take_over_where_io_uring_is_denied(void **state)
{
    (void)state;
    const uint32_t calls[] = {SYS_io_uring_setup, SYS_io_uring_enter};
    for (size_t i = 0; i < ARRAY_COUNT(calls); i++) {
        denied_call = calls[i];
        assert_int_equal(status_of_child(work_without_io_uring), 0);
        reopen(0);
        assert_int_equal(io_read_fill(dev, 1, 1), 'd');
    }
}

static void test_a_claimed_image_is_busy_except_for_a_shared_reader(void **state)
{
    (void)state;
    struct dev *second = NULL;
    assert_int_equal(dev_file_open(path, DEV_FILE_READ_ONLY, &second, &error), -EBUSY);
    assert_non_null(strstr(error.text, path));
    assert_int_equal(dev_file_open(path, DEV_FILE_SHARED, &second, &error), 0);
    assert_int_equal(io_run(second, DEV_WRITE, 0, 1, 'x'), -EBADF);
    dev_close(second);
}

static void test_opening_waits_for_an_owner_that_is_about_to_die(void **state)
{
    (void)state;
    const pid_t heir = fork(); /* of the descriptor, and so of the lock */
    assert_true(heir >= 0);
    if (heir == 0) {
        usleep(100000);
        (void)raise(SIGKILL);
    }
    reopen(0);
    int status = 0;
    assert_int_equal(waitpid(heir, &status, 0), heir);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
}

static bool print_with_standard_error_closed(void)
{
    close(STDERR_FILENO);
    struct claim claim;
    return claim_take(path, 0, &claim, &error) == 0 && write(STDERR_FILENO, "oops", 4) < 0;
}

static void test_the_image_never_takes_the_place_of_standard_error(void **state)
{
    (void)state;
    assert_int_equal(status_of_child(print_with_standard_error_closed), 0);
}

static void test_only_images_and_block_devices_open(void **state)
{
    (void)state;
    struct dev *other = NULL;
    assert_int_equal(dev_file_open("/", DEV_FILE_SHARED, &other, &error), -ENOTBLK);
    assert_int_equal(unlink(path), 0);
    assert_int_equal(dev_file_open(path, 0, &other, &error), -ENOENT);
    assert_int_equal(mkfifo(path, 0600), 0);
    assert_int_equal(dev_file_open(path, DEV_FILE_READ_ONLY, &other, &error), -ENOTBLK);
}

static void test_a_short_or_interrupted_transfer_resumes_where_it_stopped(void **state)
{
    (void)state;
    static uint8_t data[2 * BLOCK_BYTES];
    const struct backend backend = {0};
    struct dev_request request = {.opcode = DEV_WRITE, .block = 5, .count = 2, .data = data};
    assert_false(backend_advance(&backend, &request, 512));
    assert_false(backend_advance(&backend, &request, -EINTR));
    assert_false(backend_advance(&backend, &request, -EAGAIN));
    const struct io_span rest = backend_next_span(&request);
    assert_ptr_equal(rest.data, data + 512);
    assert_int_equal(rest.offset, 5 * BLOCK_BYTES + 512);
    assert_int_equal(rest.bytes, sizeof(data) - 512);
    assert_true(backend_advance(&backend, &request, rest.bytes));
    assert_int_equal(request.progress, sizeof(data));
}

static void test_a_refused_flush_succeeds_only_on_a_read_only_device(void **state)
{
    (void)state;
    const struct {
        bool read_only;
        int result;
        int expected;
    } cases[] = {{true, -EINVAL, 0}, {false, -EINVAL, -EINVAL}, {true, -EIO, -EIO}};
    for (size_t i = 0; i < ARRAY_COUNT(cases); i++) {
        const struct backend backend = {.read_only = cases[i].read_only};
        struct dev_request flush = {.opcode = DEV_FLUSH};
        assert_true(backend_advance(&backend, &flush, cases[i].result));
        assert_int_equal(flush.progress, cases[i].expected);
    }
}

#define ON_IMAGE(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest each_back_end[] = {
        ON_IMAGE(test_writes_reach_their_place_in_the_image),
        ON_IMAGE(test_far_more_requests_than_the_ring_holds_all_complete),
        ON_IMAGE(test_the_event_descriptor_alone_drives_a_chain_of_requests),
        ON_IMAGE(test_signals_do_not_cut_a_wait_short),
        ON_IMAGE(test_requests_beyond_the_end_fail_and_extend_nothing),
        ON_IMAGE(test_a_read_of_an_image_that_was_cut_short_fails),
        ON_IMAGE(test_a_read_only_device_flushes_but_does_not_change),
        ON_IMAGE(test_an_idle_poll_makes_no_system_call),
    };
    const struct CMUnitTest once[] = {
        ON_IMAGE(test_resize_extends_an_image_and_never_shrinks_it),
        ON_IMAGE(test_threads_take_over_where_io_uring_is_denied),
        ON_IMAGE(test_a_claimed_image_is_busy_except_for_a_shared_reader),
        ON_IMAGE(test_opening_waits_for_an_owner_that_is_about_to_die),
        ON_IMAGE(test_the_image_never_takes_the_place_of_standard_error),
        ON_IMAGE(test_only_images_and_block_devices_open),
        cmocka_unit_test(test_a_short_or_interrupted_transfer_resumes_where_it_stopped),
        cmocka_unit_test(test_a_refused_flush_succeeds_only_on_a_read_only_device),
    };
    if (setenv("LAPSEFS_IO", "threads", 1) < 0)
        return EXIT_FAILURE;
    int failed = cmocka_run_group_tests_name("threads", each_back_end, NULL, NULL);
    unsetenv("LAPSEFS_IO");
    failed += cmocka_run_group_tests_name("the host's choice", each_back_end, NULL, NULL);
    return failed + cmocka_run_group_tests(once, NULL, NULL);
}
