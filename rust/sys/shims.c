// SPDX-License-Identifier: GPL-2.0
/* Macros and inline functions, which Rust cannot call. shims.rs declares them. */

#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/module.h>
#include <linux/part_stat.h>
#include <linux/reboot.h>
#include <linux/sched/mm.h>
#include <linux/suspend.h>
#include <scsi/scsi_cmnd.h>
#include <scsi/scsi_device.h>

#define SHIM(signature) signature; signature

SHIM(u32 paraid_crc32c(const void *data, size_t len))
{
	return ~crc32c(~0, data, len);
}

SHIM(u64 paraid_now_ms(void))
{
	return ktime_to_ms(ktime_get());
}

SHIM(bool paraid_is_admin(void))
{
	return capable(CAP_SYS_ADMIN);
}

SHIM(u32 paraid_enter_noio(void))
{
	return memalloc_noio_save();
}

SHIM(void paraid_leave_noio(u32 flags))
{
	memalloc_noio_restore(flags);
}

SHIM(void paraid_yield(void))
{
	cond_resched();
}

SHIM(void paraid_init_completion(struct completion *done))
{
	init_completion(done);
}

SHIM(u32 paraid_bio_op(struct bio *bio))
{
	return bio_op(bio);
}

SHIM(u8 paraid_status(int errno))
{
	return errno_to_blk_status(errno);
}

SHIM(void paraid_bio_advance(struct bio *bio, struct bvec_iter *iter, u32 bytes))
{
	bio_advance_iter(bio, iter, bytes);
}

SHIM(struct bio_vec paraid_bio_segment(struct bio *bio, struct bvec_iter *iter))
{
	return bio_iter_iovec(bio, *iter);
}

SHIM(void paraid_copy_from(struct bio_vec *vec, void *to))
{
	memcpy_from_bvec(to, vec);
}

SHIM(void paraid_copy_to(struct bio_vec *vec, const void *from))
{
	memcpy_to_bvec(vec, from);
}

SHIM(u32 paraid_exclusive_mode(void))
{
	return BLK_OPEN_READ | BLK_OPEN_WRITE | BLK_OPEN_EXCL;
}

SHIM(u32 paraid_features(void))
{
	return BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA | BLK_FEAT_IO_STAT;
}

SHIM(u64 paraid_bdev_bytes(struct block_device *bdev))
{
	return bdev_nr_bytes(bdev);
}

SHIM(u32 paraid_bdev_block_bytes(struct block_device *bdev))
{
	return bdev_logical_block_size(bdev);
}

SHIM(bool paraid_bdev_is_zoned(struct block_device *bdev))
{
	return bdev_is_zoned(bdev);
}

SHIM(bool paraid_bdev_is_read_only(struct block_device *bdev))
{
	return bdev_read_only(bdev);
}

SHIM(bool paraid_bdev_has_write_cache(struct block_device *bdev))
{
	return bdev_write_cache(bdev);
}

SHIM(bool paraid_bdev_rotates(struct block_device *bdev))
{
	return bdev_limits(bdev)->features & BLK_FEAT_ROTATIONAL;
}

SHIM(u64 paraid_bdev_busy_ms(struct block_device *bdev))
{
	return jiffies64_to_msecs(part_stat_read(bdev, io_ticks));
}

SHIM(bool paraid_bdev_is_scsi(struct block_device *bdev))
{
	return !bdev_is_partition(bdev) &&
	       disk_to_dev(bdev->bd_disk)->parent &&
	       scsi_is_sdev_device(disk_to_dev(bdev->bd_disk)->parent);
}

SHIM(u64 paraid_bdev_waited_ms(struct block_device *bdev))
{
	return div_u64(part_stat_read_accum(bdev, nsecs), NSEC_PER_MSEC);
}

#define sdev(bdev) to_scsi_device(disk_to_dev((bdev)->bd_disk)->parent)

SHIM(int paraid_scsi_command(struct block_device *bdev, const void *cdb,
			     void *reply, u32 len, void *sense))
{
	return scsi_execute_cmd(sdev(bdev), cdb, REQ_OP_DRV_IN, reply, len, 60 * HZ, 1,
				&(struct scsi_exec_args){ .sense = sense,
							  .sense_len = SCSI_SENSE_BUFFERSIZE });
}

SHIM(bool paraid_scsi_is_online(struct block_device *bdev))
{
	return scsi_device_online(sdev(bdev));
}

SHIM(bool paraid_scsi_is_ata(struct block_device *bdev))
{
	return sdev(bdev)->is_ata;
}

SHIM(int paraid_watch_suspend(struct notifier_block *block))
{
	return register_pm_notifier(block);
}

SHIM(void paraid_unwatch_suspend(struct notifier_block *block))
{
	unregister_pm_notifier(block);
}

SHIM(int paraid_watch_reboot(struct notifier_block *block))
{
	return register_reboot_notifier(block);
}

SHIM(void paraid_unwatch_reboot(struct notifier_block *block))
{
	unregister_reboot_notifier(block);
}

SHIM(int paraid_uevent(char **variables))
{
	return kobject_uevent_env(&THIS_MODULE->mkobj.kobj, KOBJ_CHANGE, variables);
}

SHIM(u32 paraid_disk_openers(struct gendisk *disk))
{
	return disk_openers(disk);
}

SHIM(void paraid_disk_lock(struct gendisk *disk))
{
	mutex_lock(&disk->open_mutex);
}

SHIM(void paraid_disk_unlock(struct gendisk *disk))
{
	mutex_unlock(&disk->open_mutex);
}

SHIM(struct gendisk *paraid_alloc_disk(void *limits))
{
	return blk_alloc_disk(limits, NUMA_NO_NODE);
}
