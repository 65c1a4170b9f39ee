#include "cli/run/results.h"

#include "base/quote.h"
#include "cli/diff/json.h"
#include "cli/diff/patch.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio_ext.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

/* The same as the shell's, for a process that a signal has ended. */
enum {
    SIGNAL_STATUS_BASE = 128
};

/* Never on a closed standard descriptor, where messages would go into it. Takes over `opened`. */
static FILE *set_apart(FILE *opened, const char *mode)
{
    const int fd = opened ? fcntl(fileno(opened), F_DUPFD_CLOEXEC, STDERR_FILENO + 1) : -1;
    FILE *stream = fd < 0 ? NULL : fdopen(fd, mode);
    const int code = errno;
    if (!stream && fd >= 0)
        (void)close(fd);
    if (opened)
        (void)fclose(opened);
    errno = code;
    return stream;
}

/* The standard descriptor that has this file open, or -1. */
static int output_of(const char *path)
{
    struct stat named;
    struct stat output;
    for (int fd = STDOUT_FILENO; fd <= STDERR_FILENO && stat(path, &named) == 0; fd++) {
        if (fstat(fd, &output) == 0 && S_ISREG(output.st_mode) && output.st_dev == named.st_dev &&
            output.st_ino == named.st_ino)
            return fd;
    }
    return -1;
}

static int open_file(struct result_file *file, struct stat *status, struct error *error)
{
    if (!file->path)
        return 0;
    const int output = output_of(file->path);
    file->is_output = output >= 0;
    file->stream =
        set_apart(file->is_output ? fdopen(dup(output), "w") : fopen(file->path, "we"), "w");
    if (!file->stream || fstat(fileno(file->stream), status) < 0)
        return diff_path_error(error, -errno, "write to", file->path);
    return 0;
}

/* Not in $TMPDIR, which may be in the store. */
static int open_waiting_patch(struct results *results, struct error *error)
{
    results->waiting_patch = set_apart(tmpfile(), "w+");
    if (!results->waiting_patch)
        return error_system(error, -errno, "cannot make a temporary file for the patch in /tmp");
    return 0;
}

int results_open(struct results *results, struct error *error)
{
    struct stat report = {0};
    struct stat patch = {0};
    int result = open_file(&results->report, &report, error);
    if (result == 0)
        result = open_file(&results->patch, &patch, error);
    if (result < 0 || !results->patch.path)
        return result;
    if (S_ISREG(report.st_mode) && report.st_dev == patch.st_dev && report.st_ino == patch.st_ino)
        return error_set(error, -EINVAL, "--patch and --report name the same file");
    struct stat store;
    const bool is_direct = !results->patch.is_output && S_ISREG(patch.st_mode) &&
                           stat(".", &store) == 0 && store.st_dev != patch.st_dev;
    return is_direct ? 0 : open_waiting_patch(results, error);
}

static int flush(FILE *stream)
{
    if (fflush(stream) == 0 && !ferror(stream))
        return 0;
    return errno ? -errno : -EIO;
}

static int empty(FILE *stream)
{
    __fpurge(stream);
    clearerr(stream);
    return fseek(stream, 0, SEEK_SET) < 0 || ftruncate(fileno(stream), 0) < 0 ? -errno : 0;
}

static void tell_omissions(const struct patch_omissions *omissions)
{
    if (omissions->count == 0)
        return;
    (void)fprintf(stderr, "lapsefs: the patch cannot hold all of %zu change%s", omissions->count,
                  omissions->count == 1 ? ": " : "s, such as ");
    quote_for_people(stderr, omissions->path);
    (void)fprintf(stderr, " (%s)\n", omissions->reason);
}

int results_set_patch(struct results *results, const struct diff *diff, struct error *error)
{
    FILE *out = results->waiting_patch ? results->waiting_patch : results->patch.stream;
    if (!out)
        return 0;
    struct patch_omissions omissions = {0};
    int written = empty(out);
    int result = written < 0 ? 0 : patch_write(out, diff, &omissions, error);
    if (result == 0 && (written < 0 || (written = flush(out)) < 0))
        result = diff_path_error(error, written, "write the patch to",
                                 results->waiting_patch ? "/tmp" : results->patch.path);
    if (result < 0)
        (void)empty(out);
    else
        tell_omissions(&omissions);
    return result;
}

static const char *outcome_of(const struct verdict *verdict)
{
    if (verdict->committed)
        return "committed";
    if (verdict->in_doubt)
        return "unknown";
    return verdict->worth_retrying ? "conflict" : "aborted";
}

static void print_report(FILE *out, const struct verdict *verdict, const struct diff *diff)
{
    const int status = verdict->wait_status;
    (void)fprintf(out, "{\"outcome\": \"%s\", \"commit\": ", outcome_of(verdict));
    if (verdict->committed && verdict->commit != 0) /* a nested one has no number */
        (void)fprintf(out, "%" PRIu64, verdict->commit);
    else
        (void)fputs("null", out);
    (void)fprintf(out, ", \"status\": %d, \"message\": ",
                  WIFEXITED(status) ? WEXITSTATUS(status) : SIGNAL_STATUS_BASE + WTERMSIG(status));
    if (verdict->message)
        quote_json(out, verdict->message);
    else
        (void)fputs("null", out);
    (void)fputs(", \"changes\": ", out);
    json_print_changes(out, diff);
    (void)fputs("}\n", out);
}

static int copy(FILE *from, FILE *to)
{
    char bytes[BUFSIZ];
    if (fseek(from, 0, SEEK_SET) < 0)
        return -errno;
    for (size_t count; (count = fread(bytes, 1, sizeof(bytes), from)) > 0;)
        if (fwrite(bytes, 1, count, to) != count)
            return -errno;
    return ferror(from) ? -EIO : 0;
}

/* A file in the store may have been removed by the commit, or written by the command. */
static int close_file(struct result_file *file, int result, struct error *error)
{
    const int fd = fileno(file->stream);
    struct stat status;
    if (result == 0)
        result = flush(file->stream);
    if (result == 0 && !file->is_output && fstat(fd, &status) == 0 && S_ISREG(status.st_mode)) {
        if (status.st_nlink == 0 && access(file->path, F_OK) < 0)
            result = -ENOENT;
        else if (ftruncate(fd, ftello(file->stream)) < 0)
            result = -errno;
    }
    if (fclose(file->stream) != 0 && result == 0)
        result = -errno;
    file->stream = NULL;
    return result < 0 ? diff_path_error(error, result, "write to", file->path) : 0;
}

int results_finish(struct results *results, const struct verdict *verdict, const struct diff *diff,
                   struct error *error)
{
    if (!results_wanted(results))
        return 0;
    (void)signal(SIGPIPE, SIG_IGN); /* dying of it would hide that the run has committed */
    int result = 0;
    if (results->waiting_patch) {
        result = copy(results->waiting_patch, results->patch.stream);
        (void)fclose(results->waiting_patch);
        results->waiting_patch = NULL;
    }
    if (results->patch.stream)
        result = close_file(&results->patch, result, error);
    if (!results->report.stream)
        return result;
    print_report(results->report.stream, verdict, diff);
    const int reported = close_file(&results->report, 0, error);
    return reported < 0 ? reported : result;
}
