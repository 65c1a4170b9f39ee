#include "cli/diff/summary.h"

#include "base/quote.h"
#include "base/units.h"
#include "base/util.h"

#include <inttypes.h>
#include <limits.h>
#include <string.h>

enum {
    DETAILS_COLUMN = 34
};

/* Changes that are next to each other. */
struct span {
    const struct diff_change *first;
    const struct diff_change *end;
};

struct totals {
    size_t kinds[DIFF_KINDS];
    size_t count; /* of them all */
    uint64_t before_bytes;
    uint64_t after_bytes;
};

/* One line of output, which has a name and then details. */
struct line {
    FILE *out;
    size_t columns;
    bool has_details;
};

static bool is_counted(const struct diff_change *change)
{
    return !change->carried || change->aspects != 0;
}

static enum diff_kind shown_kind(const struct diff_change *change)
{
    return change->carried ? DIFF_MODIFIED : change->kind;
}

static uint64_t bytes_of(const struct diff_file *file)
{
    return file && S_ISREG(file->status.st_mode) ? (uint64_t)file->status.st_size : 0;
}

static struct totals add_up(struct span span)
{
    struct totals totals = {0};
    for (const struct diff_change *change = span.first; change < span.end; change++) {
        totals.kinds[shown_kind(change)] += is_counted(change);
        totals.count += is_counted(change);
        totals.before_bytes += bytes_of(change->before);
        totals.after_bytes += bytes_of(change->after);
    }
    return totals;
}

static void print_totals(FILE *out, struct totals totals)
{
    const char *separator = "";
    for (enum diff_kind kind = 0; kind < DIFF_KINDS; kind++) {
        if (totals.kinds[kind] > 0) {
            (void)fprintf(out, "%s%zu %s", separator, totals.kinds[kind], diff_kind_name(kind));
            separator = ", ";
        }
    }
    char text[UNITS_TEXT_MAX];
    const bool grows = totals.after_bytes > totals.before_bytes;
    const uint64_t bytes =
        grows ? totals.after_bytes - totals.before_bytes : totals.before_bytes - totals.after_bytes;
    if (bytes > 0)
        (void)fprintf(out, ", %c%s", grows ? '+' : '-', units_format_bytes(bytes, text));
}

/* A name with a space is quoted too, so that none can pass for an arrow or for details. */
static void put_name(struct line *line, const char *path, size_t length, bool is_directory)
{
    char name[PATH_MAX + 1];
    (void)snprintf(name, sizeof(name), "%.*s%s", (int)length, path, is_directory ? "/" : "");
    (void)fputc(' ', line->out);
    quote_word(line->out, name);
    line->columns += 1 + strlen(name);
}

static void put_file(struct line *line, const struct diff_file *file)
{
    put_name(line, file->path, strlen(file->path), S_ISDIR(file->status.st_mode));
}

/* Starts the next detail, and returns where to print it. */
static FILE *detail(struct line *line)
{
    if (line->has_details)
        (void)fputs(", ", line->out);
    else
        (void)fprintf(line->out, "  %*s", (int)excess_u64(DETAILS_COLUMN, line->columns), "");
    line->has_details = true;
    return line->out;
}

static void put_size(struct line *line, const struct diff_change *change)
{
    const struct diff_file *file = diff_subject(change);
    const bool edited = change->aspects & DIFF_CONTENT;
    char before[UNITS_TEXT_MAX];
    char after[UNITS_TEXT_MAX];
    (void)units_format_bytes(bytes_of(change->before), before);
    (void)units_format_bytes(bytes_of(file), after);
    if (S_ISLNK(file->status.st_mode))
        (void)fputs(edited ? "symbolic link with a new target" : "symbolic link", detail(line));
    else if (!S_ISREG(file->status.st_mode) && !S_ISDIR(file->status.st_mode))
        (void)fputs("special file", detail(line));
    else if (edited && strcmp(before, after) != 0)
        (void)fprintf(detail(line), "edited, %s -> %s", before, after);
    else if (edited)
        (void)fprintf(detail(line), "edited, %s", after);
    else if (S_ISREG(file->status.st_mode) && shown_kind(change) != DIFF_MODIFIED)
        (void)fputs(after, detail(line));
}

static void put_attributes(struct line *line, const struct diff_change *change)
{
    const struct stat *old = &change->before->status;
    const struct stat *new = &change->after->status;
    if (change->aspects & DIFF_MODE)
        (void)fprintf(detail(line), "mode %03o -> %03o", old->st_mode & ALLPERMS,
                      new->st_mode &ALLPERMS);
    if (change->aspects & DIFF_OWNER)
        (void)fprintf(detail(line), "owner %u:%u -> %u:%u", old->st_uid, old->st_gid, new->st_uid,
                      new->st_gid);
    if (change->aspects & DIFF_XATTRS)
        (void)fputs("extended attributes", detail(line));
    if (change->aspects & DIFF_FLAGS)
        (void)fputs("chattr flags", detail(line));
    if ((change->aspects & (DIFF_REPLACED | DIFF_CONTENT)) == DIFF_REPLACED)
        (void)fputs("replaced", detail(line));
    else if (change->aspects & DIFF_TIME)
        (void)fputs("touched", detail(line));
}

static struct line start_line(FILE *out, enum diff_kind kind)
{
    static const char letters[DIFF_KINDS] = {'A', 'M', 'R', 'D'};
    (void)fputc(letters[kind], out);
    return (struct line){out, .columns = 1};
}

static struct line put_change(FILE *out, const struct diff_change *change)
{
    struct line line = start_line(out, shown_kind(change));
    if (shown_kind(change) == DIFF_RENAMED) {
        put_file(&line, change->before);
        (void)fputs(" ->", out);
        line.columns += strlen(" ->");
    }
    put_file(&line, diff_subject(change));
    put_size(&line, change);
    if (change->before && change->after)
        put_attributes(&line, change);
    if (change->aspects & DIFF_UNREADABLE)
        (void)fputs("unreadable", detail(&line));
    return line;
}

static void print_each(FILE *out, struct span span)
{
    for (const struct diff_change *change = span.first; change < span.end; change++) {
        if (is_counted(change)) {
            (void)put_change(out, change);
            (void)fputc('\n', out);
        }
    }
}

/* The changes at and below one name of a directory. */
struct group {
    struct span own; /* to the name itself: none, one, or a deletion and what takes its place */
    struct span below;
    size_t length; /* of its path */
};

/* The first group of a span whose paths share a directory of `prefix` bytes, with its slash. */
static struct group first_group(struct span span, size_t prefix)
{
    const char *path = diff_subject(span.first)->path;
    const size_t length = prefix + strcspn(path + prefix, "/");
    const struct diff_change *at = span.first;
    while (at < span.end && strncmp(diff_subject(at)->path, path, length) == 0 &&
           diff_subject(at)->path[length] == '\0')
        at++;
    struct group group = {{span.first, at}, {at, at}, length};
    while (at < span.end && strncmp(diff_subject(at)->path, path, length) == 0 &&
           diff_subject(at)->path[length] == '/')
        at++;
    group.below.end = at;
    return group;
}

/* Whether it is a directory that comes or goes with all that it holds. */
static bool is_whole(struct group group)
{
    if (group.own.end != group.own.first + 1)
        return false;
    const enum diff_kind kind = group.own.first->kind;
    const struct totals below = add_up(group.below);
    return (kind == DIFF_ADDED || kind == DIFF_DELETED) && below.kinds[kind] == below.count;
}

/* The lines of a group that may take `most`. It can need two even so: see `own`. */
static size_t lines_of(struct group group, size_t most)
{
    const size_t own = add_up(group.own).count;
    return is_whole(group) ? 1 : max_u64(own, min_u64(own + add_up(group.below).count, most));
}

static size_t lines_of_all(struct span span, size_t prefix, size_t most_each)
{
    size_t lines = 0;
    while (span.first < span.end) {
        const struct group group = first_group(span, prefix);
        lines += lines_of(group, most_each);
        span.first = group.below.end;
    }
    return lines;
}

static void print_folded(FILE *out, struct group group)
{
    const struct totals below = add_up(group.below);
    const bool has_own = add_up(group.own).count > 0;
    if (below.count == 0 || (!has_own && below.count == 1)) {
        print_each(out, (struct span){group.own.first, group.below.end});
        return;
    }
    if (has_own)
        print_each(out, (struct span){group.own.first, group.own.end - 1});
    struct line line =
        has_own ? put_change(out, group.own.end - 1) : start_line(out, DIFF_MODIFIED);
    if (!has_own)
        put_name(&line, diff_subject(group.below.first)->path, group.length, true);
    (void)fputs("inside: ", detail(&line));
    print_totals(out, below);
    (void)fputc('\n', out);
}

/* Shares the lines evenly among the names of one directory. Returns what it had no room for. */
/* NOLINTNEXTLINE(misc-no-recursion): a level takes two bytes of a path, which is below PATH_MAX */
static struct span print_directory(FILE *out, struct span span, size_t prefix, size_t lines)
{
    size_t share = lines;
    while (share > 1 && lines_of_all(span, prefix, share) > lines)
        share--;
    while (span.first < span.end) {
        const struct group group = first_group(span, prefix);
        const size_t taken = lines_of(group, share);
        if (taken > lines)
            break;
        const size_t spare = taken - add_up(group.own).count;
        if (spare > 0 && lines_of_all(group.below, group.length + 1, 1) <= spare) {
            print_each(out, group.own);
            (void)print_directory(out, group.below, group.length + 1, spare);
        } else {
            print_folded(out, group);
        }
        lines -= taken;
        span.first = group.below.end;
    }
    return span;
}

size_t summary_count(const struct diff *diff)
{
    return diff->count ? add_up((struct span){diff->changes, diff->changes + diff->count}).count
                       : 0;
}

void summary_print(FILE *out, const struct diff *diff, bool folded)
{
    if (diff->count == 0) {
        (void)fputs("No changes.\n", out);
        return;
    }
    const struct span all = {diff->changes, diff->changes + diff->count};
    const struct totals rest =
        folded ? add_up(print_directory(out, all, 0, SUMMARY_LINES)) : (struct totals){0};
    if (!folded)
        print_each(out, all);
    if (rest.count > 0) {
        (void)fputs("... and ", out);
        print_totals(out, rest);
        (void)fputc('\n', out);
    }
    (void)fputs("In all: ", out);
    print_totals(out, add_up(all));
    (void)fputc('\n', out);
}
