#include "base/quote.h"

#include <stdint.h>
#include <string.h>

#define NOT_UTF8 UINT32_MAX
#define REPLACEMENT_CHARACTER "\xef\xbf\xbd"

struct character {
    uint32_t code; /* NOT_UTF8 for a stray byte */
    size_t size;
};

/* Independent of the locale, unlike mbrtowc: JSON is UTF-8 wherever it is printed. */
static struct character next_character(const char *text)
{
    static const uint32_t smallest[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    const struct character stray = {NOT_UTF8, 1};
    const unsigned char *bytes = (const unsigned char *)text;
    if (bytes[0] < 0x80)
        return (struct character){bytes[0], 1};
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return stray;

    size_t size = 2U + (bytes[0] >= 0xe0) + (bytes[0] >= 0xf0);
    uint32_t code = bytes[0] & (0x7fU >> size);
    for (size_t i = 1; i < size; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return stray;
        code = code << 6 | (bytes[i] & 0x3fU);
    }
    bool surrogate = code >= 0xd800 && code <= 0xdfff;
    if (code < smallest[size] || code > 0x10ffff || surrogate)
        return stray;
    return (struct character){code, size};
}

static bool is_unprintable(uint32_t code)
{
    bool control = code < 0x20 || (code >= 0x7f && code <= 0x9f);
    bool breaks_or_reorders_line =
        (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
    return control || breaks_or_reorders_line || code == NOT_UTF8;
}

/* Each of these prints the escape for a character, or returns false if it needs none. */
typedef bool escape_fn(FILE *out, struct character character, const char *bytes);

static bool escape_c(FILE *out, struct character character, const char *bytes)
{
    if (character.code == '\t' || character.code == '\r') {
        (void)fputs(character.code == '\t' ? "\\t" : "\\r", out);
        return true;
    }
    if (!is_unprintable(character.code))
        return false;
    for (size_t i = 0; i < character.size; i++)
        (void)fprintf(out, "\\%03o", (unsigned char)bytes[i]);
    return true;
}

static bool escape_prometheus(FILE *out, struct character character, const char *bytes)
{
    (void)bytes;
    if (character.code != NOT_UTF8)
        return false;
    (void)fputs(REPLACEMENT_CHARACTER, out);
    return true;
}

static bool escape_json(FILE *out, struct character character, const char *bytes)
{
    (void)bytes;
    if (!is_unprintable(character.code))
        return false;
    (void)fprintf(out, "\\u%04x", character.code == NOT_UTF8 ? 0xfffd : character.code);
    return true;
}

static void quote(FILE *out, const char *text, escape_fn *escape)
{
    (void)fputc('"', out);
    while (*text) {
        struct character character = next_character(text);
        if (*text == '"' || *text == '\\' || *text == '\n')
            (void)fprintf(out, "\\%c", *text == '\n' ? 'n' : *text);
        else if (!escape(out, character, text))
            (void)fwrite(text, 1, character.size, out);
        text += character.size;
    }
    (void)fputc('"', out);
}

void quote_for_people(FILE *out, const char *text)
{
    bool plain = !strpbrk(text, "\"\\");
    for (const char *at = text; plain && *at; at += next_character(at).size)
        plain = !is_unprintable(next_character(at).code);
    if (plain)
        (void)fputs(text, out);
    else
        quote(out, text, escape_c);
}

void quote_word(FILE *out, const char *text)
{
    if (strchr(text, ' '))
        quote(out, text, escape_c);
    else
        quote_for_people(out, text);
}

void quote_line(FILE *out, const char *bytes, size_t size)
{
    for (const char *at = bytes; at < bytes + size;) {
        const struct character character = next_character(at);
        if (*at == '\t' || !escape_c(out, character, at))
            (void)fwrite(at, 1, character.size, out);
        at += character.size;
    }
}

bool quote_is_utf8(const char *text)
{
    while (*text && next_character(text).code != NOT_UTF8)
        text += next_character(text).size;
    return *text == '\0';
}

void quote_json(FILE *out, const char *text)
{
    quote(out, text, escape_json);
}

void quote_prometheus(FILE *out, const char *text)
{
    quote(out, text, escape_prometheus);
}
