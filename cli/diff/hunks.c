#include "cli/diff/hunks.h"

#include "base/quote.h"
#include "base/util.h"
#include "cli/diff/lines.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <zlib.h>

enum {
    CONTEXT_LINES = 3,
    BINARY_LINE_BYTES = 52,
    LETTERS = 26,
    BASE = 85,
};

struct texts {
    FILE *out;
    bool for_terminal;
    struct text before;
    struct text after;
};

/* The lines that have been passed in each text. */
struct position {
    int32_t before;
    int32_t after;
};

static bool is_changed(const struct text *text, int32_t index)
{
    return index < text->count && text->lines[index].changed;
}

static bool is_at_change(const struct texts *texts, struct position at)
{
    return is_changed(&texts->before, at.before) || is_changed(&texts->after, at.after);
}

static struct position moved(struct position at, int32_t lines)
{
    return (struct position){at.before + lines, at.after + lines};
}

static int32_t count_common(const struct texts *texts, struct position at)
{
    int32_t count = 0;
    while (at.before + count < texts->before.count && !is_at_change(texts, moved(at, count)))
        count++;
    return count;
}

static int32_t as_context(int32_t common)
{
    return common < CONTEXT_LINES ? common : CONTEXT_LINES;
}

/* The end of the last change of the hunk whose first is here. */
static struct position end_of_changes(const struct texts *texts, struct position at)
{
    for (;;) {
        while (is_changed(&texts->before, at.before))
            at.before++;
        while (is_changed(&texts->after, at.after))
            at.after++;
        const int32_t common = count_common(texts, at);
        if (common > 2 * CONTEXT_LINES || !is_at_change(texts, moved(at, common)))
            return at;
        at = moved(at, common);
    }
}

static void print_line(const struct texts *texts, char sign, const struct text *text, int32_t index)
{
    const char *bytes = text->bytes + text->lines[index].start;
    const size_t size = text->lines[index].size;
    const bool has_newline = bytes[size - 1] == '\n';
    (void)fputc(sign, texts->out);
    if (texts->for_terminal)
        quote_line(texts->out, bytes, size - has_newline);
    else
        (void)fwrite(bytes, 1, size - has_newline, texts->out);
    (void)fputs(has_newline ? "\n" : "\n\\ No newline at end of file\n", texts->out);
}

static void print_hunk(const struct texts *texts, struct position at, struct position end)
{
    /* An empty range is numbered by the line before it. */
    (void)fprintf(texts->out, "@@ -%" PRId32 ",%" PRId32 " +%" PRId32 ",%" PRId32 " @@\n",
                  at.before + (end.before > at.before), end.before - at.before,
                  at.after + (end.after > at.after), end.after - at.after);
    while (at.before < end.before || at.after < end.after) {
        if (is_changed(&texts->before, at.before)) {
            print_line(texts, '-', &texts->before, at.before++);
        } else if (is_changed(&texts->after, at.after)) {
            print_line(texts, '+', &texts->after, at.after++);
        } else {
            print_line(texts, ' ', &texts->before, at.before);
            at = moved(at, 1);
        }
    }
}

static void print_hunks(const struct texts *texts)
{
    for (struct position at = {0};;) {
        const int32_t common = count_common(texts, at);
        const struct position first = moved(at, common);
        if (!is_at_change(texts, first))
            return;
        at = end_of_changes(texts, first);
        print_hunk(texts, moved(first, -as_context(common)),
                   moved(at, as_context(count_common(texts, at))));
    }
}

int hunks_print_text(FILE *out, const struct buffer *before, const struct buffer *after,
                     bool for_terminal)
{
    struct texts texts = {.out = out, .for_terminal = for_terminal};
    int result = lines_split(before, &texts.before);
    if (result == 0)
        result = lines_split(after, &texts.after);
    if (result == 0)
        result = lines_compare(&texts.before, &texts.after);
    if (result == 0)
        print_hunks(&texts);
    lines_free(&texts.before);
    lines_free(&texts.after);
    return result;
}

/* A letter for the count, and then five digits for each four bytes, in RFC 1924's base 85. */
static void print_binary_line(FILE *out, const uint8_t *bytes, size_t count)
{
    static const char digits[] = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
                                 "!#$%&()*+-;<=>?@^_`{|}~";
    (void)fputc(count <= LETTERS ? 'A' + (int)count - 1 : 'a' + (int)count - LETTERS - 1, out);
    for (size_t at = 0; at < count; at += sizeof(uint32_t)) {
        uint32_t value = 0;
        for (size_t i = at; i < at + sizeof(uint32_t); i++)
            value = value << 8 | (i < count ? bytes[i] : 0U);
        char group[5];
        for (size_t i = sizeof(group); i-- > 0; value /= BASE)
            group[i] = digits[value % BASE];
        (void)fwrite(group, 1, sizeof(group), out);
    }
    (void)fputc('\n', out);
}

static int print_literal(FILE *out, const struct buffer *content)
{
    uLongf size = compressBound(content->size);
    uint8_t *packed = malloc(size);
    const bool is_packed =
        packed && compress2(packed, &size, content->bytes, content->size, Z_BEST_SPEED) == Z_OK;
    if (is_packed) {
        (void)fprintf(out, "literal %zu\n", content->size);
        for (size_t at = 0; at < size; at += BINARY_LINE_BYTES)
            print_binary_line(out, packed + at, (size_t)min_u64(size - at, BINARY_LINE_BYTES));
        (void)fputc('\n', out);
    }
    free(packed);
    return is_packed ? 0 : -ENOMEM;
}

int hunks_print_binary(FILE *out, const struct buffer *before, const struct buffer *after)
{
    (void)fputs("GIT binary patch\n", out);
    const int result = print_literal(out, after);
    return result < 0 ? result : print_literal(out, before);
}
