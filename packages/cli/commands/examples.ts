import type { Command } from 'commander'

const EXAMPLES = [
  'up --nodes 2 --no-demo',
  'status',
  'console',
  'request shop builtin:postgres --type resilient --wait',
  'request www builtin:frontend --shared --param url-service=hello --param custom_domain=www.example.org',
  'set hello name=Ada --wait',
  'set shop -sla-1-computer_guid=COMP-3',
  'apply services.yaml --dry-run',
  'apply services.yaml --wait',
  'info shop',
  'list --sites --search example.org',
  'events shop --limit 10',
  'logs shop --follow',
  'start shop --wait',
  'stop shop --wait',
  'upgrade blog https://example.org/blog/2.0/software.cfg --wait',
  'rename shop shop-eu',
  'bang shop',
  'destroy shop-test --yes',
  'backup run shop',
  'backup list shop',
  'backup restore shop latest --to ./shop-files',
  'backup verify shop',
  'backup clone shop latest shop-test',
  'takeover shop --old-is-off',
  'switchover shop --to postgres1',
  'failover pause shop',
  'failover resume shop',
  'failover confirm shop',
  'site cert www privkey.pem fullchain.pem',
  'site reset-token www',
  'instance list --computer COMP-2',
  'instance rename SOFTINST-12 cache',
  'instance bang SOFTINST-12',
  'instance replace SOFTINST-12',
  'instance confirm SOFTINST-12',
  'instance remove SOFTINST-12 --yes',
  'release list',
  'release logs https://example.org/blog/2.0/software.cfg COMP-1 --follow',
  'release info builtin:postgres',
  'open frontend',
  'close frontend',
  'frontend rules frontend --public 192.0.2.10',
  'supply https://example.org/blog/2.0/software.cfg COMP-1 --wait',
  'remove https://example.org/blog/1.0/software.cfg COMP-1',
  'computer list',
  'computer info COMP-1',
  'computer set COMP-1 --label region=north --close',
  'computer token',
  'computer drain COMP-2',
  'computer remove COMP-4',
  'user list',
  'user info ann',
  'user add ann --quota instances=10',
  'user set ann --role admin',
  'user token ann',
  'user remove ann',
  'login --master-url https://master.example.org:5443 --token TOKEN',
  'credential token --name deploy --days 30',
  'credential list --holder ann',
  'credential revoke CRED-7',
  'audit --subject COMP-1',
  'server --name master.example.org --systemd',
  'join https://master.example.org:5443 TOKEN --address 192.0.2.10-192.0.2.19 --systemd',
  'systemd --dir /var/lib/slapstack-node',
  'setup',
  'control-plane backup control.age --passphrase-file passphrase',
  'control-plane restore control.age --passphrase-file passphrase',
  'control-plane restored',
  'control-plane move --database-url postgresql://slapstack@localhost/slapstack',
  'profile check ./my-release --type default',
  'profile recipes',
  'master --dir master --listen 127.0.0.1:5443 --ca-url http://127.0.0.1:8890 --ca-file ca/service-ca.crt',
  'node stop',
  'node vacate slappart3',
  'node run --dir node --master-url https://127.0.0.1:5443 --ca-file ca.crt --token-file token --address 127.0.1.1',
  'ca serve --dir ca --listen 127.0.0.1:8890 --expect-service master/server.csr',
  'ca init --dir ca',
  'ca enrol --frontend frontend',
  'ca list --frontend frontend',
  'ca sign 12 --frontend frontend',
  'ca reject 12 --frontend frontend',
  'ca revoke node.crt --frontend frontend',
  'kedifa --dir kedifa --listen 127.0.0.1:7879 --ca-url http://127.0.0.1:8890 --ca-file ca/service-ca.crt',
  'pbs server --settings etc/pbs.json',
  'pbs export --settings etc/export.json',
  'pbs import --settings etc/import.json',
  'pbs takeover --settings etc/import.json --old-is-off',
  'doctor',
  'api --json',
  'completion bash >> ~/.bashrc',
]

const PROGRAM_EXAMPLES = ['up', 'request hello builtin:hello --wait', 'status', 'backup --help']

/** Returns the words that name a command, such as "backup run". The path of the program itself is empty. */
export function commandPathOf(command: Command): string {
  return command.parent ? `${commandPathOf(command.parent)} ${command.name()}`.trim() : ''
}

export function examplesOf(command: Command): string[] {
  const own = command.parent
    ? EXAMPLES.filter((line) => `${line} `.startsWith(`${commandPathOf(command)} `))
    : PROGRAM_EXAMPLES
  return own.map((line) => `slapstack ${line}`)
}

export function addExamples(program: Command): void {
  program.addHelpText('afterAll', ({ command }) => ['\nExamples:', ...examplesOf(command)].join('\n  '))
}
