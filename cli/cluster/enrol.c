/* lapsefs cluster keygen, init and join: what comes before a member is mounted. */
#include "cli/cluster/cluster.h"
#include "cli/command.h"

#include <stdio.h>

#define ENROL_OPTIONS                                                                 \
    "      --listen HOST:PORT\n"                                                      \
    "                        where the others will reach this member; it cannot be\n" \
    "                        changed. Write an IPv6 address as [ADDRESS]:PORT\n"      \
    "      --key FILE        the cluster's key, which is copied onto DEVICE\n"        \
    "      --force           take a HOST that is not this machine's, or not yet\n"

static int keygen_main(const struct command *command, int argc, char **argv)
{
    command_no_options(command, argc, argv);
    struct error error;
    return command_finish(cluster_keygen(command_operands(command, argc, argv, 1, 1), &error),
                          &error);
}

static struct cluster_candidate read_arguments(const struct command *command, int argc, char **argv)
{
    static const struct option options[] = {
        {"listen", required_argument, NULL, 'l'},
        {"key", required_argument, NULL, 'k'},
        {"force", no_argument, NULL, 'f'},
        COMMAND_OPTIONS_END,
    };
    struct cluster_candidate candidate = {0};
    for (int option; (option = command_option(command, argc, argv, ":hV", options)) != -1;) {
        if (option == 'l')
            candidate.address = optarg;
        else if (option == 'k')
            candidate.key_path = optarg;
        else
            candidate.force = true;
    }
    const int operands = command == &command_cluster_join ? 2 : 1;
    candidate.device = command_operands(command, argc, argv, operands, operands);
    candidate.peer = argv[optind + 1];
    if (!candidate.address || !candidate.key_path)
        command_usage_error(command, "%s is required",
                            candidate.address ? "--key FILE" : "--listen HOST:PORT");
    return candidate;
}

static int enrol_main(const struct command *command, int argc, char **argv)
{
    const struct cluster_candidate candidate = read_arguments(command, argc, argv);
    struct error error;
    const int result = cluster_enrol(&candidate, &error);
    if (result == 0 && candidate.peer)
        (void)printf("%s: will join the cluster of %s as %s once it is mounted\n", candidate.device,
                     candidate.peer, candidate.address);
    else if (result == 0)
        (void)printf("%s: is the first member of a cluster, and will listen on %s once it is "
                     "mounted\n",
                     candidate.device, candidate.address);
    return command_finish(result, &error);
}

const struct command command_cluster_keygen = {
    .name = "cluster keygen",
    .synopsis = "FILE",
    .summary = "Write a new key for a cluster",
    .details = "FILE must not exist. Every member needs a copy for 'init' or 'join'. Whoever has\n"
               "the key and can reach a member can read and change the whole store.\n\n",
    .main = keygen_main,
};

const struct command command_cluster_init = {
    .name = "cluster init",
    .synopsis = "DEVICE --listen HOST:PORT --key FILE",
    .summary = "Make a store the first member of a new cluster",
    .details = "DEVICE is an image or a block device that is not mounted. It keeps its files.\n"
               "Mount it as usual afterwards.\n\n" ENROL_OPTIONS,
    .main = enrol_main,
};

const struct command command_cluster_join = {
    .name = "cluster join",
    .synopsis = "DEVICE --listen HOST:PORT --key FILE PEER",
    .summary = "Make a fresh store a member of an existing cluster",
    .details =
        "DEVICE holds an empty store as large as the other members', and is not mounted.\n"
        "PEER is any member's HOST:PORT. The store joins when it is mounted.\n\n" ENROL_OPTIONS,
    .main = enrol_main,
};
