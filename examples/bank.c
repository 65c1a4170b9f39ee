/* A bank whose accounts are text files. However many copies run at once, and whenever the power
 * fails, no account is overdrawn and no money appears or vanishes.
 *
 *     cc -o bank bank.c $(pkg-config --cflags --libs lapsefs)
 *     bank DIR open NAME AMOUNT            a batch
 *     bank DIR transfer FROM TO AMOUNT     an interactive transaction
 *     bank DIR audit                       a snapshot
 */
#include <lapsefs.h>

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    AMOUNT_TEXT_MAX = 32,
    ATTEMPTS_MAX = 1000,
    OVERDRAWN = 1, /* a result beside 0 and the negative errno values */
};

static int parse_amount(const char *text, int64_t *amount)
{
    char *end;
    errno = 0;
    *amount = strtoll(text, &end, 10);
    return errno || end == text || (*end && *end != '\n') || *amount < 0 ? -EINVAL : 0;
}

static int read_balance(int dirfd, const char *name, int64_t *balance)
{
    int fd = openat(dirfd, name, O_RDONLY);
    if (fd < 0)
        return -errno;
    char text[AMOUNT_TEXT_MAX] = "";
    int result = read(fd, text, sizeof(text) - 1) < 0 ? -errno : parse_amount(text, balance);
    (void)close(fd);
    return result;
}

/* Truncates and rewrites in place, which only a transaction makes safe. */
static int add_to_balance(int dirfd, const char *name, int64_t change)
{
    int64_t balance = 0;
    int result = read_balance(dirfd, name, &balance);
    if (result < 0)
        return result;
    if (__builtin_add_overflow(balance, change, &balance))
        return -EOVERFLOW;
    if (balance < 0)
        return OVERDRAWN;
    int fd = openat(dirfd, name, O_WRONLY | O_TRUNC);
    if (fd < 0)
        return -errno;
    result = dprintf(fd, "%" PRId64 "\n", balance) < 0 ? -errno : 0;
    (void)close(fd);
    return result;
}

static int open_account(struct lapsefs *bank, const char *name, int64_t amount)
{
    char text[AMOUNT_TEXT_MAX];
    int length = snprintf(text, sizeof(text), "%" PRId64 "\n", amount);
    struct lapsefs_op put = {.code = LAPSEFS_OP_PUT,
                             .path = name,
                             .data = text,
                             .length = (size_t)length,
                             .flags = LAPSEFS_OPF_NOREPLACE};
    return lapsefs_apply(bank, &put, 1, 0);
}

static int try_transfer(struct lapsefs *bank, const char *from, const char *to, int64_t amount)
{
    struct lapsefs_txn *txn;
    int result = lapsefs_begin(bank, 0, &txn);
    if (result < 0)
        return result;
    result = add_to_balance(lapsefs_txn_dirfd(txn), from, -amount);
    if (result == 0)
        result = add_to_balance(lapsefs_txn_dirfd(txn), to, amount);
    if (result == 0)
        return lapsefs_commit(txn);
    lapsefs_abort(txn); /* takes back the withdrawal, if the deposit failed */
    return result;
}

static int transfer(struct lapsefs *bank, const char *from, const char *to, int64_t amount)
{
    int result = -EAGAIN;
    for (int attempt = 0; attempt < ATTEMPTS_MAX && result == -EAGAIN; attempt++)
        result = try_transfer(bank, from, to, amount);
    return result;
}

static int print_accounts(int dirfd)
{
    int fd = openat(dirfd, ".", O_RDONLY | O_DIRECTORY);
    DIR *accounts = fd < 0 ? NULL : fdopendir(fd);
    if (!accounts)
        return -errno;
    int64_t total = 0;
    int result = 0;
    for (const struct dirent *entry; result == 0 && (entry = readdir(accounts));) {
        if (entry->d_type != DT_REG)
            continue;
        int64_t balance = 0;
        result = read_balance(dirfd, entry->d_name, &balance);
        if (result == 0 && __builtin_add_overflow(total, balance, &total))
            result = -EOVERFLOW;
        if (result == 0)
            (void)printf("%s %" PRId64 "\n", entry->d_name, balance);
    }
    (void)closedir(accounts);
    if (result == 0)
        (void)printf("total %" PRId64 "\n", total);
    return result;
}

/* Plain reads could see one side of a transfer. A snapshot cannot, and holds no transfer up. */
static int audit(struct lapsefs *bank)
{
    struct lapsefs_txn *txn;
    int result = lapsefs_begin(bank, LAPSEFS_READ_ONLY, &txn);
    if (result < 0)
        return result;
    result = print_accounts(lapsefs_txn_dirfd(txn));
    lapsefs_abort(txn);
    return result;
}

int main(int argc, char **argv)
{
    bool opening = argc == 5 && strcmp(argv[2], "open") == 0;
    bool transferring = argc == 6 && strcmp(argv[2], "transfer") == 0;
    bool auditing = argc == 3 && strcmp(argv[2], "audit") == 0;
    int64_t amount = 0;
    if (!auditing && (!(opening || transferring) || parse_amount(argv[argc - 1], &amount) < 0)) {
        (void)fputs("Usage: bank DIR (open NAME AMOUNT | transfer FROM TO AMOUNT | audit)\n"
                    "An AMOUNT is a whole number, 0 or more.\n",
                    stderr);
        return 2;
    }

    struct lapsefs *bank;
    int result = lapsefs_open(argv[1], &bank);
    if (result < 0) {
        (void)fprintf(stderr, "bank: %s: %s\n", argv[1],
                      result == -ENOTTY ? "not in a lapsefs store" : strerror(-result));
        return 1;
    }
    if (opening)
        result = open_account(bank, argv[3], amount);
    else if (transferring)
        result = transfer(bank, argv[3], argv[4], amount);
    else
        result = audit(bank);
    lapsefs_close(bank);

    if (result != 0)
        (void)fprintf(stderr, "bank: %s: %s\n", argv[2],
                      result == OVERDRAWN ? "insufficient funds" : strerror(-result));
    return result != 0;
}
