#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A home server's files, and what a household does with them.

head -c 4M /dev/urandom >noise
# Usage: noise MIB
noise() { for ((count = 0; count < $1; count += 4)); do cat noise; done; }

# Usage: stock DEVICE ext4|xfs|old-xfs|btrfs FILM_MIB
stock() {
	local album
	case $2 in
	ext4) mkfs.ext4 -qF -E lazy_itable_init=0,lazy_journal_init=0,nodiscard "$1" ;;
	xfs) mkfs.xfs -qfK "$1" 2>/dev/null ;;
	old-xfs) mkfs.xfs -qfK -m rmapbt=0 "$1" 2>/dev/null ;;
	btrfs) mkfs.btrfs -qfK "$1" ;;
	esac
	mount "$1" /mnt
	mkdir /mnt/{albums,letters,video}
	noise "$3" >/mnt/video/film
	for album in {1..12}; do
		mkdir "/mnt/albums/$album"
		head -c 900K noise | split -b 60K - "/mnt/albums/$album/"
	done
	head -c 70K noise >/mnt/diary
	umount /mnt
}

browse() { ls -lR /mnt; }
view() { cat /mnt/albums/7/*; }
save() { head -c 30K noise >/mnt/letters/new; }
import() { mkdir /mnt/albums/new && noise 12 | split -b 3M - /mnt/albums/new/; }
append() { for _ in 1 2 3; do head -c 40K noise >>/mnt/diary && sync; done; }
tidy() { mv /mnt/albums/2 /mnt/letters && rm -r /mnt/albums/5; }
# shellcheck disable=SC2034 # The scenarios use it.
chores=(browse view save import append tidy)

# Usage: play FROM_MIB MIB MIB_PER_S
play() {
	fio --name player --filename /mnt/video/film --readonly --rw read --bs 128k --offset "$1m" --size "$2m" \
		--rate "$3m" --thread --eta never --output /dev/null
}
