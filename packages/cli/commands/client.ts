import { type Command, Option } from 'commander'
import { clientCommand, withConsent, withTimeout, withWait } from './client-command.ts'
import { repeatable, wholeNumber, withDashedPairs } from './options.ts'

const serviceCommand: typeof clientCommand = (...definition) =>
  clientCommand(...definition).option('--owner <user>', "for administrators: act on this user's services")

function addRequest(program: Command): void {
  const states = ['started', 'stopped', 'destroyed']
  withWait(
    serviceCommand(
      program,
      'request <title> <release>',
      'create or update a service',
      async () => (await import('../actions/request.ts')).requestServiceCommand,
    ),
  )
    .option('--type <type>', 'the software type (default: default)')
    .option('--shared', 'a shared instance, such as a site of a frontend')
    .addOption(new Option('--state <state>', 'the state (default: started)').choices(states))
    .option('--param <key=value>', 'a parameter; repeatable. A request replaces all parameters', repeatable)
    .option('--param-file <file>', 'parameters as JSON, YAML or instance XML; --param overrides them')
    .option('--sla <key=value>', 'where it may run, such as computer_guid=COMP-1; repeatable', repeatable)
}

function addChanges(program: Command): void {
  const changing = 'change some parameters and keep the others; no value removes one'
  withDashedPairs(
    withWait(
      serviceCommand(
        program,
        'set <title> <key=value...>',
        changing,
        async () => (await import('../actions/request.ts')).setParametersCommand,
      ),
    ),
  )
  const applying = 'bring services to the state that a YAML file describes'
  withConsent(
    withWait(
      serviceCommand(program, 'apply <file>', applying, async () => (await import('../actions/apply.ts')).applyCommand),
    ),
  ).option('--dry-run', 'show the difference, and change nothing')
}

function withLogOptions(command: Command): Command {
  return command
    .option('-f, --follow', 'keep showing what is added')
    .option('-n, --lines <count>', 'how many of the last lines of each log (default: 100)', wholeNumber(0, 10_000))
}

function addReleases(program: Command): void {
  const release = program.command('release').description('look up the releases that you can request')
  clientCommand(
    release,
    'list',
    'list the supplied releases',
    async () => (await import('../actions/references.ts')).listReleasesCommand,
  )
  clientCommand(
    release,
    'info <release>',
    'show its types and their parameters',
    async () => (await import('../actions/references.ts')).showReleaseCommand,
  )
  const building = 'for administrators: show the output of its builds there'
  withLogOptions(
    clientCommand(
      release,
      'logs <release> <computer>',
      building,
      async () => (await import('../actions/builds.ts')).showBuildLogsCommand,
    ),
  )
}

function addLifeCycle(program: Command): void {
  const waitingCommand: typeof clientCommand = (...definition) => withWait(serviceCommand(...definition))
  waitingCommand(
    program,
    'start <title>',
    'start a service',
    async () => (await import('../actions/services.ts')).startServiceCommand,
  )
  waitingCommand(
    program,
    'stop <title>',
    'stop a service, keeping its data',
    async () => (await import('../actions/services.ts')).stopServiceCommand,
  )
  waitingCommand(
    program,
    'upgrade <title> <release>',
    'change the release, keeping the data',
    async () => (await import('../actions/services.ts')).upgradeServiceCommand,
  )
  waitingCommand(
    program,
    'rename <title> <new-title>',
    "change a service's title",
    async () => (await import('../actions/services.ts')).renameServiceCommand,
  )
  waitingCommand(
    program,
    'bang <title>',
    'deploy a service again',
    async () => (await import('../actions/services.ts')).bangServiceCommand,
  )
  withConsent(
    waitingCommand(
      program,
      'destroy <title>',
      'delete a service with its data; its backups stay for 7 days',
      async () => (await import('../actions/destroy.ts')).destroyServiceCommand,
    ),
  ).option('--purge', 'delete its backups too, also those of a service that is destroyed already')
}

function addBackups(program: Command): void {
  const backup = program.command('backup').description('take, check and restore the backups of a resilient service')
  const groupCommand: typeof clientCommand = (...definition) =>
    serviceCommand(...definition).option('--group <name>', 'only this one of its replica groups (default: all)')
  const run = groupCommand(
    backup,
    'run <title>',
    'export now, and wait until every standby has it',
    async () => (await import('../actions/backups.ts')).runBackupCommand,
  )
  withTimeout(run, 3600)
  groupCommand(
    backup,
    'list <title>',
    'list the backups, oldest first',
    async () => (await import('../actions/backups.ts')).listBackupsCommand,
  )
  groupCommand(
    backup,
    'restore <title> <id>',
    'write the files of a backup, or of "latest", to a folder',
    async () => (await import('../actions/restore.ts')).restoreBackupCommand,
  ).requiredOption('--to <folder>', 'a new or empty folder on this machine')
  groupCommand(
    backup,
    'verify <title>',
    'have each PBS read all its backups',
    async () => (await import('../actions/backups.ts')).verifyBackupsCommand,
  ).option('--accept-damage', 'what is damaged now stops failing the promise')
  const clone = serviceCommand(
    backup,
    'clone <title> <id> <new-title>',
    'start a new service from a backup',
    async () => (await import('../actions/clone.ts')).cloneBackupCommand,
  )
    .option('--group <name>', 'the replica group that the id is of; the others take their backups nearest in time')
    .option('--param <key=value>', "a parameter that differs from the original's; repeatable", repeatable)
    .option('--sla <key=value>', "in place of the original's SLA; repeatable", repeatable)
  withTimeout(clone, 120)
}

function addFailover(program: Command): void {
  const promotionCommand: typeof clientCommand = (...definition) =>
    withTimeout(serviceCommand(...definition), 120)
      .option('--to <instance>', 'the title or guid of a standby (default: the one with the newest backup)')
      .option('--group <name>', 'where the service has several replica groups')
  promotionCommand(
    program,
    'takeover <title>',
    'promote a standby from its last backup',
    async () => (await import('../actions/failover.ts')).takeoverCommand,
  )
    .option('--accept-data-loss', 'even if that backup is older than failover-max-backup-age')
    .option('--old-is-off', "your word that the active instance's machine is off")
  promotionCommand(
    program,
    'switchover <title>',
    'move a healthy service to a standby, with no loss',
    async () => (await import('../actions/failover.ts')).switchoverCommand,
  )
  const failover = program.command('failover').description('pause, resume and confirm failover')
  serviceCommand(
    failover,
    'pause <title>',
    'hold no elections, and let no lease end',
    async () => (await import('../actions/failover.ts')).pauseFailoverCommand,
  )
  serviceCommand(
    failover,
    'resume <title>',
    'end the pause, and forget earlier elections',
    async () => (await import('../actions/failover.ts')).resumeFailoverCommand,
  )
  const confirmation = 'tell a restored master that nothing was promoted after its backup'
  serviceCommand(
    failover,
    'confirm <title>',
    confirmation,
    async () => (await import('../actions/failover.ts')).confirmFailoverCommand,
  )
}

function addSites(program: Command): void {
  const site = program.command('site').description("upload a site's certificate, or a frontend's")
  serviceCommand(
    site,
    'cert <title> <file...>',
    'upload a key and its certificates: PEM, DER or PKCS#12',
    async () => (await import('../actions/sites.ts')).uploadCertificateCommand,
  )
    .option('--passphrase-file <file>', 'the passphrase of the key (default: it asks)')
    .option('--token-file <file>', 'a token that was fetched another way')
  withTimeout(
    serviceCommand(
      site,
      'reset-token <title>',
      'replace a lost or leaked upload token',
      async () => (await import('../actions/sites.ts')).resetUploadTokenCommand,
    ),
    120,
  )
}

function addInstances(program: Command): void {
  const instance = program.command('instance').description('act on single instances of a service')
  const list = clientCommand(
    instance,
    'list',
    'list instances',
    async () => (await import('../actions/instances.ts')).listInstancesCommand,
  )
  list.option('--computer <id>', 'only those of this computer')
  clientCommand(
    instance,
    'rename <guid> <title>',
    "change an instance's title",
    async () => (await import('../actions/instances.ts')).renameInstanceCommand,
  )
  clientCommand(
    instance,
    'bang <guid>',
    'deploy it and those above it again',
    async () => (await import('../actions/instances.ts')).bangInstanceCommand,
  )
  clientCommand(
    instance,
    'replace <guid>',
    'have a new child made in place of a lost one',
    async () => (await import('../actions/instances.ts')).replaceInstanceCommand,
  )
  const confirmation = 'let an instance whose data is missing go on with what it has'
  clientCommand(
    instance,
    'confirm <guid>',
    confirmation,
    async () => (await import('../actions/instances.ts')).confirmInstanceCommand,
  )
  const description = 'delete a child that is no longer requested, with its data'
  withConsent(
    withWait(
      clientCommand(
        instance,
        'remove <guid>',
        description,
        async () => (await import('../actions/instances.ts')).removeInstanceCommand,
      ),
    ),
  )
}

export function addClientCommands(program: Command): void {
  program.commandsGroup('Using a cluster:')
  clientCommand(
    program,
    'status',
    'show what is wrong; exit status 1 if anything fails',
    async () => (await import('../actions/status.ts')).statusCommand,
  )
  clientCommand(
    program,
    'console',
    'print a link that signs you in to the web console',
    async () => (await import('../actions/console.ts')).consoleLinkCommand,
  )
  addRequest(program)
  addChanges(program)
  serviceCommand(
    program,
    'info <title>',
    'show a service and its instances',
    async () => (await import('../actions/services.ts')).showServiceCommand,
  )
  serviceCommand(
    program,
    'list',
    'list your services',
    async () => (await import('../actions/services.ts')).listServicesCommand,
  )
    .option('--search <text>', 'only those with this in their title, domain or release')
    .option('--sites', 'only sites and other shared instances')
    .option('--everyone', 'for administrators: those of all users')
    .option('--destroyed', 'the destroyed services whose backups are still kept')
  serviceCommand(
    program,
    'events <title>',
    'show what happened to a service',
    async () => (await import('../actions/services.ts')).listEventsCommand,
  ).option('--limit <count>', 'how many of the latest', wholeNumber(1, 1000), 50)
  const logging = "show the output of a service's profiles and processes"
  withLogOptions(
    serviceCommand(program, 'logs <title>', logging, async () => (await import('../actions/logs.ts')).showLogsCommand),
  ).option('--instance <title>', 'only this instance of the service')
  addLifeCycle(program)
  addBackups(program)
  addFailover(program)
  addSites(program)
  addInstances(program)
  addReleases(program)
  serviceCommand(
    program,
    'open <title>',
    "let a service host other users' shared instances",
    async () => (await import('../actions/services.ts')).openServiceCommand,
  )
  serviceCommand(
    program,
    'close <title>',
    'take no more shared instances of others',
    async () => (await import('../actions/services.ts')).closeServiceCommand,
  )
}
