<?php
// Fills the tables of Sanctum and Cashier through Laravel's database layer, in a zone far from UTC.
// Prints each token's name and the token.

namespace App\Models;

use Carbon\Carbon;
use Illuminate\Database\Capsule\Manager;
use Illuminate\Database\Eloquent\Model;
use Illuminate\Support\Str;

require 'Illuminate/Database/autoload.php';

class Row extends Model
{
    protected $guarded = [];
}

class PersonalAccessToken extends Row
{
    protected $casts = ['abilities' => 'json', 'expires_at' => 'datetime'];
}

class Subscription extends Row
{
}

class Owner extends Row
{
    public function issue(string $name, array $fields = []): void
    {
        $secret = Str::random(40);
        $fields += ['name' => $name, 'token' => hash('sha256', $secret), 'abilities' => ['*']];
        $token = $this->morphMany(PersonalAccessToken::class, 'tokenable')->create($fields);
        echo "$name $token->id|$secret\n";
    }
}

class User extends Owner
{
    public function subscribe(string $type, string $status, ?Carbon $end = null): self
    {
        $this->hasMany(Subscription::class)->create(['type' => $type, 'stripe_status' => $status, 'ends_at' => $end]);
        return $this;
    }
}

class Device extends Owner
{
}

date_default_timezone_set('Asia/Tokyo');
$manager = new Manager();
$manager->addConnection(json_decode($argv[1], true));
$manager->bootEloquent();
$tables = [
    'users' => fn ($table) => $table->timestamp('trial_ends_at')->nullable(),
    'devices' => fn ($table) => null,
    'subscriptions' => fn ($table) => [
        $table->foreignId('user_id'),
        $table->string('type'),
        $table->string('stripe_status'),
        $table->timestamp('trial_ends_at')->nullable(),
        $table->timestamp('ends_at')->nullable(),
    ],
    'personal_access_tokens' => fn ($table) => [
        $table->morphs('tokenable'),
        $table->string('name'),
        $table->string('token', 64),
        $table->text('abilities')->nullable(),
        $table->timestamp('expires_at')->nullable(),
    ],
];
foreach ($tables as $name => $columns) {
    $schema = $manager->getConnection()->getSchemaBuilder();
    $schema->create($name, fn ($table) => [$table->id(), $table->timestamps(), $columns($table)]);
}

$past = Carbon::now()->subDay();
$payer = User::create()->subscribe('default', 'active')->subscribe('default', 'canceled', $past);
$payer->subscribe('add-on', 'canceled', $past)->issue('paid', ['expires_at' => Carbon::now()->addHour()]);
$payer->issue('expired', ['expires_at' => Carbon::now()->subHour()]);
$payer->issue('too_old', ['created_at' => Carbon::now()->subYears(2)]);
$payer->issue('narrow', ['abilities' => ['agent']]);
Device::create()->issue('device');
User::create()->subscribe('default', 'active', $past)->subscribe('add-on', 'active')->issue('canceled');
User::create(['trial_ends_at' => Carbon::now()->addWeek()])->issue('trial');
$deleted = User::create()->subscribe('default', 'active');
$deleted->issue('deleted');
$deleted->delete();
