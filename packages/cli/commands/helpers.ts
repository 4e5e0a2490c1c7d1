import type { Command } from 'commander'
import { runService } from '#runtime/service'
import { absolutePath } from './options.ts'

/** The commands that recipes and the built-in profiles call. */
export function addHelperCommands(program: Command): void {
  program
    .command('cron', { hidden: true })
    .requiredOption('--entries <folder>', 'the files of cron entries', absolutePath)
    .action(({ entries }) => runService(async () => (await import('#profile/scheduler')).startScheduler(entries)))
}
