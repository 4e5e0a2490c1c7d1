import type { Command } from 'commander'
import { absolutePath, wholeNumber } from './options.ts'

export function addUpCommand(program: Command): void {
  program
    .command('up')
    .description('run a local cluster in the foreground, or resume one')
    .option(
      '--dir <folder>',
      'where it keeps its data (default: ~/.local/share/slapstack; for root /var/lib/slapstack)',
      absolutePath,
    )
    .option('--subnet <127.N.0.0/16>', 'its loopback addresses (default: 127.77.0.0/16)')
    .option('--nodes <count>', 'how many computers (default: 3)', wholeNumber(1, 250))
    .option('--partitions <count>', 'how many partitions on each (default: 10)', wholeNumber(1, 250))
    .option('--no-demo', 'deploy no demo')
    .action(async (options) => (await import('../local/up.ts')).runLocalCluster(options))
}
