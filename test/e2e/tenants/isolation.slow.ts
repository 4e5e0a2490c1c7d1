import t from 'tap'
import { TestCluster } from '#test/cluster'
import { isRoot } from '#test/processes'
import { TenantFixture } from './fixture.ts'
import * as machine from './machine.ts'
import * as ports from './ports.ts'

if (!isRoot) throw new Error('Run this as root: only then has each partition a user of its own.')
const cluster = await TestCluster.create(t)
const commandLines = machine.watchCommandLines(t, cluster)
const fixture = await TenantFixture.create(t, cluster)

t.test('no secret stands in a command line', (t) => machine.checkCommandLines(t, fixture, commandLines))
t.test("a partition's user reaches only its own files", (t) => machine.checkFiles(t, fixture))
t.test('and only its own sockets', (t) => machine.checkSockets(t, fixture))
t.test('and only its own processes', (t) => machine.checkEnvironments(t, fixture))
t.test('the cluster listens only where it is known to', (t) => machine.checkListeners(t, fixture))
t.test("the master's four APIs", (t) => ports.checkMaster(t, fixture))
t.test("the cluster's CA", (t) => ports.checkClusterCa(t, fixture))
t.test("the frontend's CA", (t) => ports.checkFrontendCa(t, fixture))
t.test('KeDiFa', (t) => ports.checkKedifa(t, fixture))
t.test("the router's ports, the cache and the logs", (t) => ports.checkFrontendNode(t, fixture))
t.test("the database's port", (t) => ports.checkDatabase(t, fixture))
t.test('the export, the PBS, the import and their rsync modules', (t) => ports.checkResilientTree(t, fixture))
t.test("the metrics of the agent and of the tree's members", (t) => ports.checkMetrics(t, fixture))
t.test("the standby's takeover URL", (t) => ports.checkTakeover(t, fixture))
