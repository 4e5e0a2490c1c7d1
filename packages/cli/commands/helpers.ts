import type { Command } from 'commander'
import { runService } from '#runtime/service'
import { absolutePath } from './options.ts'

/** The commands that recipes and the built-in profiles call. */
export function addHelperCommands(program: Command): void {
  program
    .command('cron', { hidden: true })
    .requiredOption('--entries <folder>', 'the files of cron entries', absolutePath)
    .action(({ entries }) => runService(async () => (await import('#profile/scheduler')).startScheduler(entries)))

  const frontend = program.command('frontend', { hidden: true })
  frontend.command('plan').action(async () => (await import('../filters/frontend.ts')).plan())
  frontend
    .command('setup')
    .requiredOption('--dir <folder>', "the node's state", absolutePath)
    .action(async ({ dir }) => (await import('../filters/frontend.ts')).setUp(dir))
  frontend
    .command('router')
    .requiredOption('--dir <folder>', "the node's state", absolutePath)
    .requiredOption('--routing <file>', 'the sites, as JSON', absolutePath)
    .requiredOption('--guid <guid>', "the node's instance")
    .requiredOption('--address <ip>', "the partition's address")
    .action((options) => runService(async () => (await import('#services/frontend/main')).startRouter(options)))
}
