#include "cli/diff/patch.h"

#include "base/quote.h"
#include "cli/diff/content.h"
#include "cli/diff/hunks.h"

#include <errno.h>
#include <limits.h>
#include <sha1.h>
#include <string.h>

enum {
    GIT_FILE = 0100644,
    GIT_PROGRAM = 0100755,
    GIT_LINK = 0120000,
};

struct writer {
    FILE *out;
    const struct diff *diff;
    bool for_terminal;
};

/* One file's part of the patch. Either side may be NULL. */
struct entry {
    const struct diff_file *before;
    const struct diff_file *after;
    struct buffer old;
    struct buffer new;
};

/* Whether the name at `at` is `word` on some file system: NTFS ignores these endings. */
static bool spells(const char *at, const char *word)
{
    if (strncasecmp(at, word, strlen(word)) != 0)
        return false;
    at += strlen(word);
    at += strspn(at, " .");
    return *at == '\0' || strchr("/\\:", *at);
}

/* Git rejects the whole of a patch that names one of its own files. */
static bool is_reserved(const struct diff_file *file)
{
    for (const char *at = file->path; at; at = strpbrk(at, "/\\")) {
        at += *at == '/' || *at == '\\';
        if (spells(at, ".git") || spells(at, "git~1") ||
            (S_ISLNK(file->status.st_mode) && spells(at, ".gitmodules")))
            return true;
    }
    return false;
}

/* The file if a patch can hold it, and otherwise NULL. */
static const struct diff_file *held(const struct writer *writer, const struct diff_file *file)
{
    if (!file || (!S_ISREG(file->status.st_mode) && !S_ISLNK(file->status.st_mode)))
        return NULL;
    return writer->for_terminal || !is_reserved(file) ? file : NULL;
}

static uint32_t git_mode(const struct diff_file *file)
{
    if (S_ISLNK(file->status.st_mode))
        return GIT_LINK;
    return file->status.st_mode & S_IXUSR ? GIT_PROGRAM : GIT_FILE;
}

static void print_name(FILE *out, const char *label, const char *prefix,
                       const struct diff_file *file)
{
    char name[PATH_MAX + sizeof("a/")] = "/dev/null";
    if (file)
        (void)snprintf(name, sizeof(name), "%s%s", prefix, file->path);
    (void)fputs(label, out);
    quote_word(out, name);
}

static bool is_renamed(const struct entry *entry)
{
    return entry->before && entry->after && strcmp(entry->before->path, entry->after->path) != 0;
}

static void print_header(FILE *out, const struct entry *entry)
{
    const struct diff_file *before = entry->before;
    const struct diff_file *after = entry->after;
    print_name(out, "diff --git ", "a/", before ? before : after);
    print_name(out, " ", "b/", after ? after : before);
    if (!before)
        (void)fprintf(out, "\nnew file mode %o", git_mode(after));
    else if (!after)
        (void)fprintf(out, "\ndeleted file mode %o", git_mode(before));
    else if (git_mode(before) != git_mode(after))
        (void)fprintf(out, "\nold mode %o\nnew mode %o", git_mode(before), git_mode(after));
    if (is_renamed(entry)) {
        print_name(out, "\nrename from ", "", before);
        print_name(out, "\nrename to ", "", after);
    }
    (void)fputc('\n', out);
}

static void print_blob_id(FILE *out, const struct diff_file *file, const struct buffer *content)
{
    uint8_t digest[SHA1_DIGEST_LENGTH] = {0};
    if (file) {
        char header[32];
        const int length = snprintf(header, sizeof(header), "blob %zu", content->size);
        SHA1_CTX context;
        SHA1Init(&context);
        SHA1Update(&context, (const uint8_t *)header, (size_t)length + 1);
        SHA1Update(&context, content->bytes, content->size);
        SHA1Final(digest, &context);
    }
    for (size_t i = 0; i < sizeof(digest); i++)
        (void)fprintf(out, "%02x", digest[i]);
}

/* Git applies a binary patch only to the content that this line names. */
static void print_index(FILE *out, const struct entry *entry)
{
    (void)fputs("index ", out);
    print_blob_id(out, entry->before, &entry->old);
    (void)fputs("..", out);
    print_blob_id(out, entry->after, &entry->new);
    if (entry->before && entry->after && git_mode(entry->before) == git_mode(entry->after))
        (void)fprintf(out, " %o", git_mode(entry->after));
    (void)fputc('\n', out);
}

static bool is_binary(const struct buffer *content)
{
    return content->size > 0 && memchr(content->bytes, '\0', content->size);
}

static int print_content(const struct writer *writer, const struct entry *entry)
{
    FILE *out = writer->out;
    if (!writer->for_terminal)
        print_index(out, entry);
    if (entry->old.size == entry->new.size &&
        (entry->old.size == 0 || memcmp(entry->old.bytes, entry->new.bytes, entry->old.size) == 0))
        return 0;
    if (!is_binary(&entry->old) && !is_binary(&entry->new)) {
        print_name(out, "--- ", "a/", entry->before);
        print_name(out, "\n+++ ", "b/", entry->after);
        (void)fputc('\n', out);
        return hunks_print_text(out, &entry->old, &entry->new, writer->for_terminal);
    }
    if (!writer->for_terminal)
        return hunks_print_binary(out, &entry->old, &entry->new);
    (void)fputs("Binary files differ\n", out);
    return 0;
}

static int load(int tree_fd, const struct diff_file *file, struct buffer *out)
{
    if (file && file->status.st_size > PATCH_FILE_BYTES_MAX)
        return -EFBIG;
    return file ? content_load((struct content){tree_fd, file}, out) : 0;
}

static int print_entry(const struct writer *writer, struct entry *entry, bool needs_content)
{
    print_header(writer->out, entry);
    /* Git lets a directory take a renamed link's place only if an index line has given its mode. */
    if (!needs_content && (writer->for_terminal || !S_ISLNK(entry->before->status.st_mode)))
        return 0;
    int result = load(writer->diff->before.fd, entry->before, &entry->old);
    if (result == 0)
        result = load(writer->diff->after.fd, entry->after, &entry->new);
    if (result == 0)
        return print_content(writer, entry);
    if (!writer->for_terminal || (result != -EFBIG && result != -EACCES))
        return result;
    (void)fprintf(writer->out, "Not shown: %s\n", strerror(-result));
    return 0;
}

static int print_change(const struct writer *writer, const struct diff_change *change)
{
    const struct diff_file *file = diff_subject(change);
    if ((change->aspects & DIFF_UNREADABLE) && !writer->for_terminal && !is_reserved(file))
        return -EACCES;
    struct entry entry = {.before = held(writer, change->before),
                          .after = held(writer, change->after)};
    if (!entry.before && !entry.after)
        return 0;
    const bool needs_content =
        !entry.before || !entry.after || (change->aspects & (DIFF_CONTENT | DIFF_UNREADABLE));
    if (!needs_content && !is_renamed(&entry) && git_mode(entry.before) == git_mode(entry.after))
        return 0;
    const int result = print_entry(writer, &entry, needs_content);
    buffer_free(&entry.old);
    buffer_free(&entry.new);
    return result;
}

static int print_changes(const struct writer *writer, struct error *error)
{
    for (size_t i = 0; i < writer->diff->count && !ferror(writer->out); i++) {
        const struct diff_change *change = &writer->diff->changes[i];
        const int result = print_change(writer, change);
        if (result < 0)
            return diff_path_error(error, result,
                                   result == -EFBIG ? "make a patch of over 256 MiB of"
                                                    : "make a patch of",
                                   diff_subject(change)->path);
    }
    return 0;
}

/* Git makes and removes a directory only along with a file in it. */
static bool is_empty_directory(const struct diff_tree *tree, const struct diff_file *file)
{
    if (!file || !S_ISDIR(file->status.st_mode))
        return false;
    const size_t length = strlen(file->path);
    const struct diff_file *next = file + 1;
    return next == tree->files + tree->count || strncmp(next->path, file->path, length) != 0 ||
           next->path[length] != '/';
}

/* Git gives what it writes the usual mode, whatever that had before. */
static bool loses_mode(const struct diff_change *change)
{
    const struct diff_file *file = change->after;
    if (!file || S_ISLNK(file->status.st_mode) ||
        (change->before && !(change->aspects & DIFF_MODE)))
        return false;
    const uint32_t usual = S_ISDIR(file->status.st_mode) ? GIT_PROGRAM : git_mode(file);
    const uint32_t allowed_by_umask = change->before ? 0 : S_IWGRP;
    return ((file->status.st_mode ^ usual) & ALLPERMS & ~allowed_by_umask) != 0 ||
           (change->before && S_ISDIR(file->status.st_mode));
}

static const char *omission_of(const struct diff *diff, const struct diff_change *change)
{
    const mode_t mode = diff_subject(change)->status.st_mode;
    if (is_reserved(diff_subject(change)) || (change->before && is_reserved(change->before)))
        return "a name that git keeps for itself";
    if (!S_ISREG(mode) && !S_ISLNK(mode) && !S_ISDIR(mode))
        return "a special file";
    if (change->kind != DIFF_MODIFIED && (is_empty_directory(&diff->before, change->before) ||
                                          is_empty_directory(&diff->after, change->after)))
        return "an empty directory";
    if (change->aspects & DIFF_OWNER)
        return "its owner";
    if (change->aspects & DIFF_XATTRS)
        return "its extended attributes";
    if (change->aspects & DIFF_FLAGS)
        return "its chattr flags";
    return loses_mode(change) ? "its permissions" : NULL;
}

int patch_write(FILE *out, const struct diff *diff, struct patch_omissions *omissions,
                struct error *error)
{
    *omissions = (struct patch_omissions){0};
    for (size_t i = 0; i < diff->count; i++) {
        const char *reason = omission_of(diff, &diff->changes[i]);
        if (reason && omissions->count++ == 0) {
            omissions->path = diff_subject(&diff->changes[i])->path;
            omissions->reason = reason;
        }
    }
    return print_changes(&(struct writer){out, diff, false}, error);
}

int patch_show(FILE *out, const struct diff *diff, struct error *error)
{
    return print_changes(&(struct writer){out, diff, true}, error);
}
